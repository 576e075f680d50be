"""The one place that decides which devices exist, who gets which, and how much memory."""
