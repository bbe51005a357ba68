"""Signal covariances: the closed form C and the observed R C R^T."""
