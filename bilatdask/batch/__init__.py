"""Job files, plans, the record of finished work, and clusters."""
