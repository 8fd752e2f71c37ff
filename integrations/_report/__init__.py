"""What people look at: the heatmap, and the page of `report`."""
