"""What every specification shares: results, sampling, comparison and storage."""
