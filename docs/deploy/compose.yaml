name: gatehouse

services:
  gatehouse:
    build:
      context: ../..
      dockerfile: docs/deploy/Dockerfile
    restart: unless-stopped
    init: true
    env_file: gatehouse.env
    environment:
      # This network, so that the visitor's address is taken from cloudflared.
      TRUSTED_PROXIES: 172.29.80.0/24
    volumes:
      - data:/var/lib/gatehouse/data
      - ./config:/var/lib/gatehouse/config:ro

  cloudflared:
    image: cloudflare/cloudflared:latest
    restart: unless-stopped
    command: tunnel --no-autoupdate run
    env_file: cloudflared.env
    depends_on:
      - gatehouse

networks:
  default:
    ipam:
      config:
        - subnet: 172.29.80.0/24

volumes:
  data:
