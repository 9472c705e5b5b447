# Entropic value at risk, which bounds CVaR from above.
name: evar
