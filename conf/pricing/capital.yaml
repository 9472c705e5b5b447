# Expected payout plus the cost of the portfolio's capital.
name: capital
