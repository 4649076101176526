"""From cells to times: their spellings, their column, their zone and their step."""
