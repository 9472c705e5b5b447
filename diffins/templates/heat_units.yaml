# Too little warmth before the first frost, by a daily formula, and no dry days for the harvest.
# It needs daily tmax, tmin and rain. The numbers are examples, and no scheme's official terms.
title: Heat units and harvest weather
season: [1 May, 30 September]
covers:
  - name: Heat units
    measure: total
    formula: (1.8 * max(tmin - 4.4, 0) + max(3.33 * max(tmax - 10, 0) - 0.084 * max(tmax - 10, 0)^2, 0)) / 2
    from: 15 May
    to: 30 September
    ends on: {of: tmin, at most: -2, from: 1 August, to: 30 September}
    pays: below
    strike: p15
    exit: p0
    limit: 20%
    pin: formula
  - name: Wet harvest
    measure: driest days
    days: 5
    from: 11 September
    to: 20 September
    pays: more than
    steps:
      - {at: 10, payout: 10%}
