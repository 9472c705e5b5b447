# Rainfall in phases, with carry-over, every dry spell and downpour paid, and a franchise.
# It needs daily rain. The numbers are examples, and no scheme's official terms.
title: Rainfall cover in phases
season: [1 June, 31 October]
franchise: 2%
covers:
  - name: Early deficit
    measure: total
    ignore days below: 2.5
    day cap: 60
    from: 1 June
    to: 15 July
    pays: below
    ramps:
      - {at: p20, payout: 0}
      - {at: p10, payout: 3%}
      - {at: p0, payout: 10%}
  - name: Late deficit
    measure: total
    parts:
      - {from: 16 July, to: 31 August}
      # A quarter of the early rain beyond 200 mm is carried over.
      - {from: 1 June, to: 15 July, excess over: 200, weight: 0.25}
    pays: below
    strike: p20
    exit: p0
    limit: 15%
  - name: Dry spells
    measure: longest spell
    of: rain
    below: 2.5
    from: 15 June
    to: 31 August
    pays for: each event
    pays: at least
    steps:
      - {at: 15, payout: 2%}
      - {at: 20, payout: 5%}
    limit: 10%
  - name: Downpours
    measure: wettest days
    days: 2
    from: 1 September
    to: 31 October
    pays for: each event
    strike: p90
    exit: p100
    event limit: 5%
    limit: 10%
