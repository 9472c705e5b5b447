# Expected payout times pricing.loading.
name: loading
