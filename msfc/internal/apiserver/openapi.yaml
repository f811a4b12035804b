openapi: 3.0.3
info:
  title: MSF control plane
  version: "1"
  description: |
    The state of msfc, its events, and the few changes that an operator can make.

    An AS is an application server, and a TMGI is a group's broadcast identity. A bearer is one flow of a TMGI.
    A target is a configured network that receives bearers, and a leg is one bearer's copy toward one target.

    Members, kinds of event and reasons for a drop may be added within version 1.
    An unknown or repeated query parameter is refused, and an empty one counts as absent.
    Where admin.users is set, each route needs a token or a client certificate.
servers:
  - url: /api/v1
security:
  - {}
  - token: []

paths:
  /openapi.yaml:
    get:
      operationId: getDescription
      summary: This file
      responses:
        "200":
          description: The description.
          content:
            application/yaml: {schema: {type: object}}
        default: {$ref: "#/components/responses/Problem"}
  /status:
    get:
      operationId: getStatus
      summary: This msfc's role and readiness, with counts of its peers, TMGIs and bearers. A standby answers too
      responses:
        "200":
          description: The status.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Status"}}
        default: {$ref: "#/components/responses/Problem"}
  /alarms:
    get:
      operationId: listAlarms
      summary: The alarms that stand, the most severe first, and of those the latest. A standby answers with its own
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/search"
        - $ref: "#/components/parameters/peer"
        - {name: severity, in: query, schema: {$ref: "#/components/schemas/Severity"}}
        - {name: kind, in: query, description: A kind of alarm., schema: {type: string}}
      responses:
        "200":
          description: A page.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Alarms"}}
        default: {$ref: "#/components/responses/Problem"}
  /peers:
    get:
      operationId: listPeers
      summary: The application servers and Diameter agents, sorted by host
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/search"
        - {name: state, in: query, schema: {$ref: "#/components/schemas/PeerState"}}
      responses:
        "200":
          description: A page.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Peers"}}
        default: {$ref: "#/components/responses/Problem"}
  /tmgis:
    get:
      operationId: listTMGIs
      summary: The allocated TMGIs, sorted
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/search"
        - $ref: "#/components/parameters/peer"
        - {name: unused, in: query, description: Only TMGIs without a bearer., schema: {type: boolean, default: false}}
      responses:
        "200":
          description: A page.
          content:
            application/json: {schema: {$ref: "#/components/schemas/TMGIs"}}
        default: {$ref: "#/components/responses/Problem"}
  /tmgis/{tmgi}:
    parameters:
      - $ref: "#/components/parameters/tmgi"
    get:
      operationId: getTMGI
      summary: One TMGI
      responses:
        "200":
          description: The TMGI.
          content:
            application/json: {schema: {$ref: "#/components/schemas/TMGI"}}
        default: {$ref: "#/components/responses/Problem"}
    delete:
      operationId: releaseTMGI
      summary: Release a TMGI and end its bearers. Needs the admin role
      description: Its AS is notified that it has expired, now or when it next connects.
      responses:
        "200":
          description: The TMGI before it was released.
          content:
            application/json: {schema: {$ref: "#/components/schemas/TMGI"}}
        default: {$ref: "#/components/responses/Problem"}
  /tmgis/{tmgi}/diagnosis:
    get:
      operationId: diagnose
      summary: Follow a TMGI's media from its peer to each leg
      parameters:
        - $ref: "#/components/parameters/tmgi"
        - {name: flow, in: query, description: Only this bearer., schema: {$ref: "#/components/schemas/Flow"}}
        - {name: window, in: query, description: "How long to watch the counters, from 10ms to 20s.", schema: {type: string, default: 1s}}
      responses:
        "200":
          description: The findings, also for a TMGI that nobody holds.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Diagnosis"}}
        default: {$ref: "#/components/responses/Problem"}
  /tmgis/{tmgi}/capture:
    get:
      operationId: capture
      summary: Records the packets that a TMGI's bearers receive, send and drop. Needs the admin role, since they hold voice
      description: >-
        The status is 404 if there is no such bearer, 409 if its media passes no user plane or the TMGI has more than 8 bearers,
        429 if the user has their share of the captures, and 503 if a user plane cannot capture.
      parameters:
        - $ref: "#/components/parameters/tmgi"
        - {name: flow, in: query, description: Only this bearer., schema: {$ref: "#/components/schemas/Flow"}}
        - {name: duration, in: query, description: "How long to record, from 100ms to 1h.", schema: {type: string, default: 10s}}
      responses:
        "200":
          description: A pcapng file, which is sent while it is recorded. Its last block says how many packets it lacks, and why it ends early if it does.
          content:
            application/x-pcapng: {schema: {type: string, format: binary}}
        default: {$ref: "#/components/responses/Problem"}
  /bearers:
    get:
      operationId: listBearers
      summary: The bearers with their legs and counters, sorted by TMGI and flow or by priority
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/search"
        - $ref: "#/components/parameters/peer"
        - $ref: "#/components/parameters/ofTMGI"
        - $ref: "#/components/parameters/health"
        - {name: target, in: query, description: Only bearers with a leg to this target., schema: {type: string}}
        - {name: user_plane, in: query, schema: {type: string}}
        - {name: state, in: query, schema: {$ref: "#/components/schemas/BearerState"}}
        - {name: network, in: query, description: "Running on LTE alone, on 5G alone, or on both.", schema: {type: string, enum: [lte, 5g, both]}}
        - {name: sai, in: query, description: "Only bearers that cover this service area. One whose area is 0 covers all.", schema: {type: integer, minimum: 0, maximum: 65535}}
        - {name: dropped, in: query, description: Only bearers that have had drops for this reason., schema: {type: string}}
        - {name: sort, in: query, description: "With priority, level 1 comes first, and a bearer without a level last.", schema: {type: string, enum: [tmgi, priority], default: tmgi}}
        - {name: counters, in: query, description: Whether to ask the user planes for the counters of each bearer., schema: {type: boolean, default: true}}
      responses:
        "200":
          description: A page.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Bearers"}}
        default: {$ref: "#/components/responses/Problem"}
  /bearers/{tmgi}/{flow}:
    parameters:
      - $ref: "#/components/parameters/tmgi"
      - {name: flow, in: path, required: true, schema: {$ref: "#/components/schemas/Flow"}}
    get:
      operationId: getBearer
      summary: One bearer, with its cells
      responses:
        "200":
          description: The bearer.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Bearer"}}
        default: {$ref: "#/components/responses/Problem"}
    delete:
      operationId: endBearer
      summary: End a bearer. Needs the admin role
      description: Its AS is notified, now or when it next connects, and keeps the TMGI.
      responses:
        "200":
          description: The bearer before it ended, without counters.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Bearer"}}
        default: {$ref: "#/components/responses/Problem"}
  /targets:
    get:
      operationId: listTargets
      summary: The networks that receive bearers, sorted by name
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/search"
        - $ref: "#/components/parameters/health"
      responses:
        "200":
          description: A page.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Targets"}}
        default: {$ref: "#/components/responses/Problem"}
  /user-planes:
    get:
      operationId: listUserPlanes
      summary: The user planes (msfu) with their counters, sorted by name
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/search"
        - {name: state, in: query, schema: {$ref: "#/components/schemas/UserPlaneState"}}
      responses:
        "200":
          description: A page.
          content:
            application/json: {schema: {$ref: "#/components/schemas/UserPlanes"}}
        default: {$ref: "#/components/responses/Problem"}
  /user-planes/{node}/drain:
    parameters:
      - {name: node, in: path, required: true, description: "Its name, with or without the port.", schema: {type: string}}
    put:
      operationId: drain
      summary: Give a user plane no new bearers, and move its bearers to a spare if one can take them. Needs the admin role
      responses:
        "200":
          description: The user plane, without counters.
          content:
            application/json: {schema: {$ref: "#/components/schemas/UserPlane"}}
        default: {$ref: "#/components/responses/Problem"}
    delete:
      operationId: undrain
      summary: Let a user plane take new bearers again. Needs the admin role
      responses:
        "200":
          description: The user plane, without counters.
          content:
            application/json: {schema: {$ref: "#/components/schemas/UserPlane"}}
        default: {$ref: "#/components/responses/Problem"}
  /records:
    get:
      operationId: listRecords
      summary: The records, the latest start first. A standby answers too
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/search"
        - $ref: "#/components/parameters/peer"
        - $ref: "#/components/parameters/ofTMGI"
        - {name: kind, in: query, description: "Kinds of record, separated by commas.", schema: {type: string}}
        - {name: since, in: query, description: Only those that had not ended by then., schema: {$ref: "#/components/schemas/Time"}}
        - {name: until, in: query, description: Only those that started before then., schema: {$ref: "#/components/schemas/Time"}}
        - {name: target, in: query, schema: {type: string}}
        - {name: sai, in: query, description: "Only the bearers whose area has had this SAI, or SAI 0.", schema: {type: integer, minimum: 0, maximum: 65535}}
        - {name: cause, in: query, schema: {type: string}}
        - {name: user, in: query, schema: {type: string}}
        - {name: live_bearers, in: query, description: false leaves out the bearers that have not ended., schema: {type: boolean, default: true}}
      responses:
        "200":
          description: A page.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Records"}}
        default: {$ref: "#/components/responses/Problem"}
  /report:
    get:
      operationId: getReport
      summary: Availability and use for each AS, area and target in a period. A standby answers too
      parameters:
        - {name: by, in: query, description: By default all three., schema: {$ref: "#/components/schemas/Grouping"}}
        - {name: since, in: query, description: By default 24 hours before until., schema: {$ref: "#/components/schemas/Time"}}
        - {name: until, in: query, description: "By default, and at the latest, now.", schema: {$ref: "#/components/schemas/Time"}}
      responses:
        "200":
          description: The report.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Report"}}
        default: {$ref: "#/components/responses/Problem"}
  /events:
    get:
      operationId: listEvents
      summary: The latest events of this process, oldest first. A standby answers too
      parameters:
        - {name: recent, in: query, description: How many of the latest events to return., schema: {type: integer, minimum: 0, maximum: 1000, default: 100}}
        - $ref: "#/components/parameters/search"
        - $ref: "#/components/parameters/peer"
        - $ref: "#/components/parameters/ofTMGI"
        - $ref: "#/components/parameters/kind"
      responses:
        "200":
          description: The events.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Events"}}
        default: {$ref: "#/components/responses/Problem"}
  /events/stream:
    get:
      operationId: streamEvents
      summary: Events as they happen. A standby answers too
      parameters:
        - {name: recent, in: query, description: How many past events to start with., schema: {type: integer, minimum: 0, maximum: 1000, default: 0}}
        - {name: Last-Event-ID, in: header, description: Start after this event instead., schema: {type: integer, format: int64, minimum: 1}}
        - $ref: "#/components/parameters/search"
        - $ref: "#/components/parameters/peer"
        - $ref: "#/components/parameters/ofTMGI"
        - $ref: "#/components/parameters/kind"
      responses:
        "200":
          description: Server-sent events. The data of each is an Event. A comment is sent after 10 s of silence.
          content:
            text/event-stream: {schema: {type: string}}
        default: {$ref: "#/components/responses/Problem"}
  /log-level:
    get:
      operationId: getLogLevel
      summary: The level of this process's log. A standby answers too
      responses:
        "200":
          description: The level.
          content:
            application/json: {schema: {$ref: "#/components/schemas/LevelStatus"}}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: setLogLevel
      summary: Change the level of this process's log until it restarts. Needs the admin role. A standby answers too
      parameters:
        - {name: level, in: query, required: true, schema: {type: string, enum: [debug, info, warn, error]}}
        - {name: for, in: query, description: "When the level goes back, from 1s to 7d. Without it the level stays.", schema: {type: string}}
      responses:
        "200":
          description: The new level.
          content:
            application/json: {schema: {$ref: "#/components/schemas/LevelStatus"}}
        default: {$ref: "#/components/responses/Problem"}
  /reload:
    post:
      operationId: reload
      summary: Read the configuration file again. Needs the admin role. A standby answers too
      responses:
        "200":
          description: The result. If there are mistakes, nothing has changed.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Reload"}}
        default: {$ref: "#/components/responses/Problem"}
  /trace:
    get:
      operationId: trace
      summary: Records the signalling (Diameter, PFCP and HTTP), without secrets. Needs the admin role
      description: A standby answers too. The status is 404 if the peer is not configured, or has no signalling.
      parameters:
        - {name: duration, in: query, description: "How long to record, from 100ms to 1h.", schema: {type: string, default: 10s}}
        - {name: peer, in: query, description: "Only this Diameter host, target or user plane, or nrf.", schema: {type: string, maxLength: 256}}
      responses:
        "200":
          description: A pcapng file, which is sent while it is recorded. Its last block says how many packets it lacks.
          content:
            application/x-pcapng: {schema: {type: string, format: binary}}
        default: {$ref: "#/components/responses/Problem"}
  /backup:
    get:
      operationId: backup
      summary: The stored state, for msfc restore. Needs the admin role, since it holds a secret
      responses:
        "200":
          description: The backup.
          headers:
            Content-Digest: {required: true, description: "Its SHA-256, as in RFC 9530.", schema: {type: string}}
          content:
            application/octet-stream: {schema: {type: string, format: binary}}
        default: {$ref: "#/components/responses/Problem"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer}
  parameters:
    limit: {name: limit, in: query, description: The size of the page., schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
    after: {name: after, in: query, description: The member "next" of the page before., schema: {type: string, maxLength: 256}}
    search: {name: search, in: query, description: "Words that must all occur in the item's names and addresses, in any case.", schema: {type: string, maxLength: 256}}
    peer: {name: peer, in: query, description: A peer's host name., schema: {type: string}}
    health: {name: health, in: query, schema: {$ref: "#/components/schemas/Health"}}
    kind: {name: kind, in: query, description: "A kind of event, or a prefix such as bearer.", schema: {type: string}}
    tmgi: {name: tmgi, in: path, required: true, description: As 000100-001-01 or 00010000F110., schema: {type: string}}
    ofTMGI: {name: tmgi, in: query, description: As 000100-001-01 or 00010000F110., schema: {type: string}}
  responses:
    Problem:
      description: |
        400: a bad parameter. 401: no valid credentials. 403: the role, the Host or the origin is not allowed.
        404: no such thing. 405: no such method. 429: too many streams or backups.
        503: this msfc is a standby, or the change could not be stored.
      content:
        application/json: {schema: {$ref: "#/components/schemas/Problem"}}

  schemas:
    Count: {type: integer, format: int64, minimum: 0}
    Time: {type: string, format: date-time}
    Flow: {type: integer, minimum: 1, maximum: 65535}
    TMGIName: {type: string, pattern: '^[0-9A-F]{6}-\d{3}-\d{2,3}$', example: 000100-001-01}
    SAIs: {type: array, items: {type: integer, minimum: 0, maximum: 65535}}
    Next: {type: string, description: The parameter "after" of the next page. Absent on the last.}
    Total: {type: integer, minimum: 0, description: "The number of matches on all pages. A later page may repeat the count of the page before it, which is up to a minute old."}
    Lines: {type: array, items: {type: string}}
    Network: {type: string, enum: [lte, 5g], description: "lte for a target of type mbms-gw, and 5g for any other."}
    Cause:
      type: string
      description: >-
        The kind of a fault: ingress_link, sender, rate, ingress_drops, address6, link, route, neighbour, far_host,
        far_port, egress_drops, withheld, unverified, user_plane, signalling, session or absent. More may be added.
    Health:
      type: string
      enum: [up, degraded, down, idle, unknown]
      description: Whether media gets through. unknown means that there is no evidence either way. idle is for a bearer that is scheduled or ending and its open legs, a leg that is being closed, and a target that is unused or removed.
    Severity: {type: string, enum: [critical, major, minor, warning]}
    PeerState: {type: string, enum: [connected, via_agent, disconnected]}
    BearerState: {type: string, enum: [scheduled, active, ending]}
    UserPlaneState: {type: string, enum: [up, restoring, down]}
    Result: {type: string, enum: [ok, warning, fault]}

    Problem:
      type: object
      required: [error]
      properties:
        error: {type: string}
        leader: {type: string, description: "The leader's Origin-Host, from a standby that knows it."}
    Status:
      type: object
      required: [host, version, plmn, started, role, ready, user]
      properties:
        host: {type: string, description: Its Origin-Host.}
        version: {type: string}
        plmn: {type: string, example: 001-01}
        started: {$ref: "#/components/schemas/Time"}
        role: {type: string, enum: [leader, standby], description: An msfc without a cluster is its own leader.}
        leader: {type: string, description: "The leader's Origin-Host, from a standby that knows it."}
        ready: {type: boolean, description: The same as /readyz reports.}
        why: {type: string, description: Why it is not ready.}
        counts: {$ref: "#/components/schemas/Counts"}
        alarms: {type: object, description: "The number of alarms that stand, for each severity.", additionalProperties: {$ref: "#/components/schemas/Count"}}
        user: {$ref: "#/components/schemas/User"}
    Counts:
      type: object
      description: Absent on a standby.
      required: [tmgis, bearers, scheduled, pending_notifications, peers, peers_connected, user_planes, user_planes_up, user_planes_drained]
      properties:
        tmgis: {$ref: "#/components/schemas/Count"}
        bearers: {type: integer, description: The active bearers.}
        scheduled: {$ref: "#/components/schemas/Count"}
        pending_notifications: {$ref: "#/components/schemas/Count"}
        peers: {$ref: "#/components/schemas/Count"}
        peers_connected: {type: integer, description: The peers that are connected directly or through an agent.}
        user_planes: {$ref: "#/components/schemas/Count"}
        user_planes_up: {$ref: "#/components/schemas/Count"}
        user_planes_drained: {type: integer, description: The user planes that take no new bearers.}
    User:
      type: object
      description: The user who made this request.
      required: [name, role]
      properties:
        name: {type: string}
        role: {type: string, enum: [read, admin]}

    Alarms:
      type: object
      required: [items, total]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Alarm"}}
        total: {$ref: "#/components/schemas/Total"}
        next: {$ref: "#/components/schemas/Next"}
    Alarm:
      type: object
      required: [id, kind, severity, subject, cause, text, remedy, since, occurrences]
      properties:
        id: {type: string, description: "The same in the alarm's raise and its clear, also across a restart or a takeover."}
        kind: {type: string, example: target}
        severity: {$ref: "#/components/schemas/Severity"}
        subject: {type: string, description: "What the alarm is about, such as a target, a user plane or a peer."}
        cause: {type: string, description: A word for programs.}
        text: {type: string, description: "The cause, for people. It may quote a peer, so never treat it as markup."}
        remedy: {type: string}
        since: {$ref: "#/components/schemas/Time"}
        cleared: {type: string, format: date-time, description: Absent while the alarm stands.}
        occurrences: {type: integer, description: How often the condition has begun while the alarm has stood.}
        bearers: {type: integer, description: How many bearers the condition hits.}
        peer: {type: string}
        target: {type: string}
        user_plane: {type: string}
        local: {type: boolean, description: "The alarm is about this msfc or its host, and no other msfc takes it over."}

    Peers:
      type: object
      required: [items, total]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Peer"}}
        total: {$ref: "#/components/schemas/Total"}
        next: {$ref: "#/components/schemas/Next"}
    Peer:
      type: object
      required: [host, kind, state, tmgis, bearers, guaranteed_bitrate, pending_notifications]
      properties:
        host: {type: string}
        kind: {type: string, enum: [server, agent, removed], description: "A removed peer is no longer configured, but still has TMGIs or pending notifications."}
        state: {$ref: "#/components/schemas/PeerState"}
        address: {type: string, description: The remote address of its direct connection.}
        via: {type: array, items: {type: string}, description: The connected agents through which it can be reached.}
        realm: {type: string, description: The Diameter realm that the peer gave.}
        last_heard: {$ref: "#/components/schemas/Time"}
        tmgis: {$ref: "#/components/schemas/Count"}
        bearers: {$ref: "#/components/schemas/Count"}
        guaranteed_bitrate: {type: integer, format: int64, description: "The sum over its bearers, in bit/s."}
        pending_notifications: {$ref: "#/components/schemas/Count"}

    TMGIs:
      type: object
      required: [items, total]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/TMGI"}}
        total: {$ref: "#/components/schemas/Total"}
        next: {$ref: "#/components/schemas/Next"}
    TMGI:
      type: object
      required: [tmgi, hex, peer, state, source, expires, flows, ipv4, ipv6]
      properties:
        tmgi: {$ref: "#/components/schemas/TMGIName"}
        hex: {type: string, pattern: '^[0-9A-F]{12}$'}
        peer: {type: string}
        state: {type: string, enum: [held, ending], description: An ending TMGI waits until its legs have been closed at their targets.}
        source: {type: string, description: "local, or the name of the target that allocated it."}
        expires: {$ref: "#/components/schemas/Time"}
        flows: {type: array, items: {$ref: "#/components/schemas/Flow"}}
        ipv4: {$ref: "#/components/schemas/Channel"}
        ipv6: {$ref: "#/components/schemas/Channel"}
    Channel:
      type: object
      description: The multicast source and group that legs with mapped addresses use.
      required: [source, group]
      properties:
        source: {type: string}
        group: {type: string}

    Bearers:
      type: object
      required: [items, total, health, networks]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Bearer"}}
        total: {$ref: "#/components/schemas/Total"}
        next: {$ref: "#/components/schemas/Next"}
        health: {type: object, description: "The number of matches on all pages, by Health.", additionalProperties: {$ref: "#/components/schemas/Count"}}
        networks: {type: object, description: The number of matches for each value of the parameter "network"., additionalProperties: {$ref: "#/components/schemas/Count"}}
    Bearer:
      type: object
      required: [tmgi, flow, peer, state, health, networks, qos, sais, cell_count, senders, legs]
      properties:
        tmgi: {$ref: "#/components/schemas/TMGIName"}
        flow: {$ref: "#/components/schemas/Flow"}
        peer: {type: string}
        state: {$ref: "#/components/schemas/BearerState"}
        health: {$ref: "#/components/schemas/Health"}
        why: {type: string, description: Why it is not up.}
        cause: {$ref: "#/components/schemas/Cause"}
        networks: {type: array, description: The radios that its working legs reach., items: {$ref: "#/components/schemas/Network"}}
        qos: {$ref: "#/components/schemas/QoS"}
        sais: {$ref: "#/components/schemas/SAIs"}
        cell_count: {$ref: "#/components/schemas/Count"}
        cells: {type: array, description: Left out of lists., items: {type: string, example: 00000A1-001-01}}
        start: {$ref: "#/components/schemas/Time"}
        user_plane: {type: string, description: Absent if the AS sends straight to the target.}
        address: {type: string, description: Where the AS sends its media.}
        address6: {type: string, description: The IPv6 address and port that the AS was given beside an IPv4 address.}
        local_user_plane: {type: boolean, description: "True if the addresses are those of the AS's own user plane (V2X)."}
        senders: {type: array, description: The IP prefixes from which media is accepted., items: {type: string}}
        legs: {type: array, items: {$ref: "#/components/schemas/Leg"}}
        counters: {$ref: "#/components/schemas/Counters"}
        no_counters: {type: string, description: Why the counters that were asked for are absent.}
    QoS:
      type: object
      description: Rates are in bit/s. A number that the AS did not give is 0.
      required: [qci, guaranteed_bitrate, max_bitrate, priority, may_preempt, protected]
      properties:
        qci: {type: integer}
        guaranteed_bitrate: {$ref: "#/components/schemas/Count"}
        max_bitrate: {$ref: "#/components/schemas/Count"}
        priority: {type: integer, minimum: 0, maximum: 15}
        may_preempt: {type: boolean}
        protected: {type: boolean}
    Leg:
      type: object
      required: [target, network, state, health, confirmed, mapped, fec, rohc, sync]
      properties:
        target: {type: string}
        network: {$ref: "#/components/schemas/Network"}
        state: {type: string, enum: [up, stale, missing, dropped], description: "up: open at the target. stale: open and carrying media, but an update is due. missing: wanted, but not open. dropped: no longer wanted, and being closed."}
        health: {$ref: "#/components/schemas/Health"}
        why: {type: string, description: Why it is not up.}
        cause: {$ref: "#/components/schemas/Cause"}
        sai_ranges: {type: string, description: The service areas of the bearer that this leg serves. 0 is everywhere., example: "1-3,7"}
        confirmed: {type: boolean, description: A 5G core has reported that the leg is on the air. Other targets send no such report.}
        tunnel: {type: string, description: "The first of the tunnels."}
        tunnels:
          type: array
          items: {type: string}
          description: "Each gets its own copy of the media. A core gives one for each MB-UPF."
        source: {type: string, description: "The address that the tunnel leaves from, if the target names one."}
        interface: {type: string}
        mapped: {type: boolean}
        fec: {type: boolean}
        rohc: {type: boolean}
        sync: {type: boolean}
        engine: {type: string, enum: [xdp, socket], description: Present only with the counters.}
        why_sockets: {type: string, description: Why the engine is not xdp. Present only with the counters.}
        sent: {$ref: "#/components/schemas/Tally"}
    Counters:
      type: object
      description: The counters start from zero when the user plane restarts.
      required: [at, received, sent, dropped]
      properties:
        at: {$ref: "#/components/schemas/Time"}
        received: {$ref: "#/components/schemas/Tally"}
        sent: {$ref: "#/components/schemas/Tally"}
        dropped: {type: object, description: "Dropped packets by reason. A reason without drops is absent.", additionalProperties: {$ref: "#/components/schemas/Count"}}
    Tally:
      type: object
      description: Datagrams, and the bytes of their payloads.
      required: [packets, bytes]
      properties:
        packets: {$ref: "#/components/schemas/Count"}
        bytes: {$ref: "#/components/schemas/Count"}

    Targets:
      type: object
      required: [items, total]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Target"}}
        total: {$ref: "#/components/schemas/Total"}
        next: {$ref: "#/components/schemas/Next"}
    Target:
      type: object
      required: [name, type, network, address, health, legs, legs_up]
      properties:
        name: {type: string}
        type: {type: string, enum: [tunnel, multicast, mb-smf, nef, mbms-gw]}
        network: {$ref: "#/components/schemas/Network"}
        address: {type: string, description: "An address, an interface or a URL. Empty if the NRF finds it."}
        sais: {$ref: "#/components/schemas/SAIs"}
        health: {$ref: "#/components/schemas/Health"}
        why: {type: string}
        cause: {$ref: "#/components/schemas/Cause"}
        legs: {$ref: "#/components/schemas/Count"}
        legs_up: {$ref: "#/components/schemas/Count"}

    UserPlanes:
      type: object
      required: [items, total]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/UserPlane"}}
        total: {$ref: "#/components/schemas/Total"}
        next: {$ref: "#/components/schemas/Next"}
    UserPlane:
      type: object
      required: [name, state, health, spare, drained, bearers]
      properties:
        name: {type: string, description: Its PFCP address and port.}
        state: {$ref: "#/components/schemas/UserPlaneState"}
        health: {$ref: "#/components/schemas/Health"}
        cause: {$ref: "#/components/schemas/Cause"}
        why: {type: string, description: Why it is not up.}
        address: {type: string, description: Its MB2-U address. A spare has none.}
        address6: {type: string, description: The IPv6 address at which it takes media beside an IPv4 address.}
        engine: {type: string}
        spare: {type: boolean}
        drained: {type: boolean}
        bearers: {$ref: "#/components/schemas/Count"}
        capacity: {type: integer, description: How many bearers it has ports for. Present only with the counters.}
        legs_down: {type: integer, description: Present only with the counters. Absent if 0.}
        counters: {$ref: "#/components/schemas/Counters"}
        no_counters: {type: string, description: Why the counters are absent.}

    Seconds: {type: number, minimum: 0}
    Grouping: {type: string, enum: [as, area, target]}
    Records:
      type: object
      required: [items, total]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Record"}}
        total: {$ref: "#/components/schemas/Total"}
        total_is_minimum: {type: boolean, description: "Counting was given up, so there may be more matches than total."}
        backlog: {type: string, description: "Why the latest records are missing, and the open ones out of date. Absent if they are not."}
        next: {$ref: "#/components/schemas/Next"}
    Record:
      type: object
      description: The members from start_unknown to legs are those of a bearer.
      required: [id, kind, start, subject, text]
      properties:
        id: {type: string, description: The same on every member of a cluster.}
        kind: {type: string, enum: [bearer, outage, alarm, operator, gap]}
        start: {$ref: "#/components/schemas/Time"}
        end: {type: string, format: date-time, description: "Absent while a bearer lives, or an alarm stands."}
        subject: {type: string}
        text: {type: string, description: "For people. It may quote a peer or a user, so never treat it as markup."}
        cause: {type: string, description: "Why a bearer ended (as, operator, expiry, target, user_plane or unknown), or the cause of an alarm."}
        peer: {type: string}
        tmgi: {$ref: "#/components/schemas/TMGIName"}
        flow: {$ref: "#/components/schemas/Flow"}
        target: {type: string}
        user_plane: {type: string}
        start_unknown: {type: boolean, description: "The bearer is older than its record, which lacks what came before."}
        counts_incomplete: {type: boolean, description: "The bearer may have carried more than was counted, as across a restart of msfu."}
        sai_ranges: {type: string, description: Every SAI that the bearer has had., example: "1-3,7"}
        qci: {type: integer}
        priority: {type: integer}
        packets: {type: integer, format: int64, description: What the user plane received from the AS.}
        bytes: {$ref: "#/components/schemas/Count"}
        dropped: {type: object, description: "Packets, by the reason for the drop.", additionalProperties: {$ref: "#/components/schemas/Count"}}
        up_seconds: {$ref: "#/components/schemas/Seconds"}
        degraded_seconds: {$ref: "#/components/schemas/Seconds"}
        down_seconds: {$ref: "#/components/schemas/Seconds"}
        unknown_seconds: {$ref: "#/components/schemas/Seconds"}
        faults: {type: object, description: "The time in which the bearer was not up, by cause.", additionalProperties: {$ref: "#/components/schemas/Seconds"}}
        legs: {type: array, items: {$ref: "#/components/schemas/LegLife"}}
        alarm_id: {type: string}
        alarm_kind: {type: string, description: "The kind of the alarm, or no_leader."}
        severity: {$ref: "#/components/schemas/Severity"}
        action: {type: string}
        user: {type: string}
        from: {type: string, description: The user's address.}
        result: {type: string, description: 'done, or "failed: " and the reason.'}
        member: {type: string, description: The Origin-Host of the msfc that wrote a record which is not of a bearer.}
    LegLife:
      type: object
      description: What a bearer sent to one target.
      required: [target, packets, bytes, up_seconds, degraded_seconds, down_seconds, unknown_seconds]
      properties:
        target: {type: string}
        packets: {$ref: "#/components/schemas/Count"}
        bytes: {$ref: "#/components/schemas/Count"}
        up_seconds: {$ref: "#/components/schemas/Seconds"}
        degraded_seconds: {$ref: "#/components/schemas/Seconds"}
        down_seconds: {$ref: "#/components/schemas/Seconds"}
        unknown_seconds: {$ref: "#/components/schemas/Seconds"}
    Report:
      type: object
      required: [since, until, complete, uncovered, items]
      properties:
        since: {$ref: "#/components/schemas/Time"}
        until: {$ref: "#/components/schemas/Time"}
        complete: {type: boolean, description: The records cover the whole period.}
        uncovered: {type: array, items: {$ref: "#/components/schemas/Uncovered"}}
        counts_incomplete: {type: integer, description: The number of bearers that may have carried more than was counted.}
        items: {type: array, items: {$ref: "#/components/schemas/ReportRow"}}
    Uncovered:
      type: object
      description: A part of the period of which records are missing.
      required: [since, until, why]
      properties:
        since: {$ref: "#/components/schemas/Time"}
        until: {$ref: "#/components/schemas/Time"}
        why: {type: string}
    ReportRow:
      type: object
      required: [by, name, bearers, bearer_seconds, up_seconds, degraded_seconds, down_seconds, unknown_seconds, outages, packets, bytes]
      properties:
        by: {$ref: "#/components/schemas/Grouping"}
        name: {type: string, description: "A peer, an SAI, the word cells, or a target."}
        availability_percent: {type: number, description: up_seconds as a percentage of bearer_seconds. Absent if that is 0.}
        bearers: {$ref: "#/components/schemas/Count"}
        bearer_seconds: {$ref: "#/components/schemas/Seconds"}
        up_seconds: {$ref: "#/components/schemas/Seconds"}
        degraded_seconds: {$ref: "#/components/schemas/Seconds"}
        down_seconds: {$ref: "#/components/schemas/Seconds"}
        unknown_seconds: {$ref: "#/components/schemas/Seconds"}
        outages: {$ref: "#/components/schemas/Count"}
        packets: {type: integer, format: int64, description: "What was sent to a target, or else what was received from the AS."}
        bytes: {$ref: "#/components/schemas/Count"}

    Events:
      type: object
      required: [items, total]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Event"}}
        total: {type: integer, description: The number of matches among the events that msfc still keeps.}
    Event:
      type: object
      required: [id, time, kind, trouble, text]
      properties:
        id: {type: integer, format: int64, description: "Rises by one with each event, and jumps ahead at a restart. An event of the kind gap has 0."}
        time: {$ref: "#/components/schemas/Time"}
        kind:
          type: string
          enum: [tmgi_allocated, tmgi_released, tmgi_expired, bearer_scheduled, bearer_activated, bearer_modified, bearer_ended,
            leg_up, leg_down, peer_connected, peer_disconnected, user_plane_up, user_plane_down, leading, standing_by,
            alarm_raised, alarm_cleared, operator, warning, notice, gap]
        trouble: {type: boolean, description: The event needs an operator's attention.}
        cause: {$ref: "#/components/schemas/Cause"}
        text: {type: string, description: "A message for people. It may quote a peer, so never treat it as markup."}
        peer: {type: string}
        tmgi: {$ref: "#/components/schemas/TMGIName"}
        flow: {$ref: "#/components/schemas/Flow"}
        target: {type: string}
        user_plane: {type: string}
        user: {type: string, description: Who made the change.}

    Diagnosis:
      type: object
      required: [tmgi, at, result, summary, steps]
      properties:
        tmgi: {$ref: "#/components/schemas/TMGIName"}
        result: {$ref: "#/components/schemas/Result"}
        at: {$ref: "#/components/schemas/Time"}
        summary: {type: string, description: "Where media stops, and why."}
        steps: {type: array, items: {$ref: "#/components/schemas/Step"}}
    Step:
      type: object
      required: [stage, name, result, text]
      properties:
        flow: {$ref: "#/components/schemas/Flow"}
        stage: {type: string, enum: [peer, tmgi, bearer, user_plane, ingress, leg]}
        name: {type: string}
        result: {$ref: "#/components/schemas/Result"}
        text: {type: string}
        cause: {$ref: "#/components/schemas/Cause"}
        advice: {type: string}
    LevelStatus:
      type: object
      required: [level, at_start]
      properties:
        level: {type: string, description: The level that is in force.}
        until: {type: string, format: date-time, description: "When the level goes back, if it was set for some time."}
        then: {type: string, description: The level that it goes back to.}
        at_start: {type: string, description: "The level of the flag --log-level, which a restart brings back."}
    Reload:
      type: object
      required: [applied, restart, mistakes, warnings]
      properties:
        applied: {$ref: "#/components/schemas/Lines"}
        restart: {type: array, description: "Keys that have changed in the file, and keep their old values until a restart.", items: {type: string}}
        mistakes: {$ref: "#/components/schemas/Lines"}
        warnings: {$ref: "#/components/schemas/Lines"}
