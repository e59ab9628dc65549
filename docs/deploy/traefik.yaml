# Gatehouse behind Traefik: dynamic configuration, for the file provider. See traefik.md.
http:
  middlewares:
    gatehouse:
      forwardAuth:
        address: http://127.0.0.1:8000/auth/verify/forward
        # With true, a visitor's own X-Forwarded-Uri could pass for a public path.
        trustForwardHeader: false
        # Traefik removes every request header that matches, in spellings such as Remote_User too, then copies the check's.
        authResponseHeadersRegex: (?i)^(remote.(user|email|name|role|groups)|x.gatehouse.(assertion|token)|cf.access..*|x.(original|rewrite).url|forwarded|true.client.ip|proxy|http2.settings)$

  routers:
    gatehouse:
      rule: Host(`auth.example.com`) || PathPrefix(`/_gatehouse/`)
      priority: 1000
      service: gatehouse
    wiki:
      rule: Host(`wiki.example.com`)
      middlewares: [gatehouse]
      service: wiki

  services:
    gatehouse:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8000
    wiki:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
