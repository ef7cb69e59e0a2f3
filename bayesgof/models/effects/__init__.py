"""What a paper reports of a fit: hazard ratios, quantiles, restricted means, averaged curves and tests of terms."""
