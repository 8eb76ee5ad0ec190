"""Small awkward studies and an oracle for their maxima. Nothing here imports jaxfecund."""
