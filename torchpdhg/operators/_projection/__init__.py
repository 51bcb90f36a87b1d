"""What the projectors of tomography share.

`projector` is their base class, and `plain` states their sums in torch. A kernel computes each
entry of its result from a few neighbours in every line of its source: a ray from each row of the
image, and a pixel from each view. So neither direction scatters, and no additions are atomic.
`parallel` and `fan` give the weights of those neighbours, `cpu` and `cuda` add them up, and
`kernels` launches them. `ramp` has the filters.
"""
