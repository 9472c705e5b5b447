"""Weather by date: from daily, ten-daily or monthly rows to each zone's series for each season."""
