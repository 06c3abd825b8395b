"""Reference answers that share no code with srtm."""
