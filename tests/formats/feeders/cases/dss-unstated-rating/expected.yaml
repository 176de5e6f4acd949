# Only d, e and f are rated. OpenDSS leaves a and b at 110% of an earlier kVA, and resets c.
- command: feeder feeder.dss
  says: ["6, 3 with a rating", "Transformers c have no rating"]
  never_says: [Overloaded]
- {command: feeder positive.dss, says: ["6, 3 with a rating", "Transformers c have no rating"]}
