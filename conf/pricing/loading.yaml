# A multiple of the expected payout.
name: loading
loading: 1.2 # that multiple
