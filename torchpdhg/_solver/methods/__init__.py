"""The methods: how iterates are combined, which point is reported, and when to restart."""
