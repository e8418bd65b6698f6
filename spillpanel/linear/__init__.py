"""What every linear model shares: its sample, covariances, results and summary."""
