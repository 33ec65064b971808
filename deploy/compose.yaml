# Beside this file: sites/ with the site files and their data, and state/, owned by user 10001.
services:
  voltbid:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command:
      - sh
      - -c
      - exec voltbid daemon /etc/voltbid/*.toml --out /var/lib/voltbid --listen 0.0.0.0:9464
    ports:
      - 127.0.0.1:9464:9464
    volumes:
      - ./sites:/etc/voltbid:ro
      - ./state:/var/lib/voltbid
      - cache:/var/cache/voltbid
    restart: unless-stopped
    init: true
    # A cycle in hand ends by its gate, at most day_ahead_margin_s away.
    stop_grace_period: 30m
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    logging:
      driver: local

volumes:
  cache:
