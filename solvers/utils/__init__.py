"""What every part needs: errors, progress, size limits, sampling, and which tasks a method suits."""
