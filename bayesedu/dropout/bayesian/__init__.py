"""Beliefs by the Kalman rule, for users who have transcripts and no survey."""
