"""Conditioning: the prior as one evaluation sees it, smoothers, forecasters and the posterior."""
