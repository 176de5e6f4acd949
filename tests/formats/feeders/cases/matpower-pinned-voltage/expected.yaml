- command: check s.yaml
  says: ["Not used: the voltage limits of buses 2,"]
