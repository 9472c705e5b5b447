# Forage for livestock: the season's sum of a vegetation index as a z-score, with a least payout.
# It needs a ten-daily column named ndvi. The numbers are examples, and no scheme's official terms.
title: Forage cover
season: [1 March, 30 June]
percentiles: interpolated
covers:
  - name: Forage
    measure: total
    of: ndvi
    from: 1 March
    to: 30 June
    as: z-score
    pays: below
    strike: p20
    exit: p0
    limit: 100%
    least payout: 5%
