# The certain loss that is as bad as the risky one; see objective.utility, .risk_aversion and .wealth.
name: utility
