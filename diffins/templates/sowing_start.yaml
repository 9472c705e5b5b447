# Phases that start on the sowing rain, or on a fixed date if that does not come.
# It needs daily rain. The numbers are examples, and no scheme's official terms.
title: Rainfall cover from sowing
season: [1 May, 30 September]
covers:
  - name: Establishment
    measure: total
    starts after: &sowing {days: 3, at least: 25, from: 1 May, to: 31 May, else: 1 June}
    from: day 1
    to: day 40
    pays: below
    strike: p15
    exit: p0
    limit: 10%
  - name: Flowering
    measure: total
    day cap: 60
    starts after: *sowing
    from: day 41
    to: day 90
    pays: below
    strike: p20
    exit: p0
    limit: 20%
