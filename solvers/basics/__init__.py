"""What every part needs: errors, progress, size limits, sampling, and the task behind an argument."""
