# Early and late rain, in which each ten days count only up to a cap.
# It needs daily or ten-daily rain. The numbers are examples, and no scheme's official terms.
title: Drought cover on capped dekads
season: [1 May, 30 September]
cap: 30%
covers:
  - name: Early
    measure: total
    dekad cap: 25
    from: 11 May
    to: 30 June
    pays: below
    strike: p15
    exit: p0
    limit: 15%
    pin: [from, to]
  - name: Late
    measure: total
    dekad cap: 25
    from: 1 July
    to: 31 August
    pays: below
    strike: p15
    exit: p0
    limit: 15%
    pin: [from, to]
