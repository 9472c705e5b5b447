# Each month's rain in per cent of its normal, capped and weighted, and paid by a table of steps.
# It needs rain by the day, the dekad or the month. The numbers are examples, and no scheme's official terms.
title: Rainfall in per cent of normal
season: [1 May, 31 August]
covers:
  - name: Moisture
    measure: total
    parts:
      - {from: 1 May, to: 31 May, as: percent of normal, value cap: 150, weight: 0.25}
      - {from: 1 June, to: 30 June, as: percent of normal, value cap: 150, weight: 0.25}
      - {from: 1 July, to: 31 July, as: percent of normal, value cap: 150, weight: 0.25}
      - {from: 1 August, to: 31 August, as: percent of normal, value cap: 150, weight: 0.25}
    round to: 0.1
    pays: less than
    steps:
      - {at: p25, payout: 5%}
      - {at: p15, payout: 10%}
      - {at: p5, payout: 20%}
    pin: [from, to]
