"""Derivatives, Newton fits and batched refits of any likelihood that follows the seam in `problem`."""
