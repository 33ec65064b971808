# Beside this file: sites/ with the site files and their data, and state/ and backups/, which
# user 10001 must own.
# Put VOLTBID_TOKEN, and any variable that url_env or token_env names, in secrets.env. The page is
# then at http://127.0.0.1:9464. It asks for the token, since the container listens off loopback.
# Give commands in the container, as in: docker compose exec voltbid voltbid pause
services:
  voltbid:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command:
      - sh
      - -c
      - exec voltbid daemon /etc/voltbid/*.toml --out /var/lib/voltbid --listen 0.0.0.0:9464
    env_file:
      - path: secrets.env
        required: false
    ports:
      - 127.0.0.1:9464:9464
    volumes:
      - ./sites:/etc/voltbid:ro
      - ./state:/var/lib/voltbid
      - ./backups:/backups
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
