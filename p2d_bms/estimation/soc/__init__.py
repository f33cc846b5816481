"""The SOC filter: a Gaussian sum of Kalman filters around the P2D model."""
