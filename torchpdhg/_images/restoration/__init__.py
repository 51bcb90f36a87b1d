"""Every image task but plain TV denoising: its start, its steps and its certificate."""
