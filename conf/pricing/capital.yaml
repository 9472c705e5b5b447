# Expected payout plus the cost of the portfolio's capital.
name: capital
cost_of_capital: 0.15 # each year, for each unit of capital
brokerage: null # offer reinsurance at this loading on its expected payment
