# Lines c and d and transformer t are rated. Line saved and transformer u are as `Save Circuit` may leave them.
- {command: feeder feeder.dss, says: ["7, 3 with a rating"]}
