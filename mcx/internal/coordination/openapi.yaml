openapi: 3.0.3
info:
  title: MSF bearer coordination
  version: "1"
  description: |
    The information flows of TS 23.280 10.7.3.9, between two MC servers. No stage 3 is known
    for them, so this API is MSF's own, and no 3GPP interface.

    It is served only under mutual TLS. A DNS name or an IP address in the client's certificate
    says which peer asks, and a peer sees only its own reservations. Every request is safe to
    repeat. Bandwidth is in bit/s, of the inner IP packets. A request has at most 256 KiB.
    Members and causes may be added within version 1, and unknown members are ignored.
servers:
  - url: /v1

paths:
  /discovery:
    post:
      operationId: discoverBearer
      summary: Discover bearer (10.7.2.4 and 10.7.2.5)
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [sais, bandwidth]
              properties:
                sais: {allOf: [{$ref: "#/components/schemas/SAIs"}], minItems: 1}
                bandwidth: {$ref: "#/components/schemas/Bandwidth"}
                qci: {$ref: "#/components/schemas/DesiredQCI"}
      responses:
        "200":
          description: The shared bearers in those areas. Those with room come first, and among them those of the desired QCI.
          content:
            application/json:
              schema:
                type: object
                required: [bearers, sais]
                properties:
                  bearers:
                    type: array
                    items:
                      type: object
                      required: [tmgi, sais, available]
                      properties:
                        tmgi: {$ref: "#/components/schemas/TMGI"}
                        sais: {$ref: "#/components/schemas/SAIs"}
                        qci: {$ref: "#/components/schemas/QCI"}
                        frequency: {$ref: "#/components/schemas/Frequency"}
                        available: {$ref: "#/components/schemas/Bandwidth"}
                  sais:
                    description: The areas in which a bearer has room.
                    type: array
                    items: {type: integer}
        default: {$ref: "#/components/responses/Problem"}

  /reservations/{id}:
    parameters: [{$ref: "#/components/parameters/ID"}]
    put:
      operationId: requestMediaDistribution
      summary: Media distribution request (10.7.2.6 and 10.7.2.7)
      description: |
        Starts a reservation, or raises its bandwidth to the one given, and renews it. It never
        lowers the bandwidth, and nothing else can change. With a bandwidth of 0 it holds only
        subchannels, so that the bearer can be announced before there is a call. It is on disk
        before it is answered.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [tmgi, bandwidth, separate_floor_control, sdp, calls]
              properties:
                tmgi: {$ref: "#/components/schemas/TMGI"}
                bandwidth: {$ref: "#/components/schemas/Bandwidth"}
                separate_floor_control:
                  description: Gives each call a second subchannel for floor control, on the same bearer.
                  type: boolean
                sdp: {description: It has 1 to 13 audio lines. Other lines and keys are ignored., type: string}
                qci: {$ref: "#/components/schemas/DesiredQCI"}
                calls: {description: How many subchannels for voice are wanted., type: integer, minimum: 1, maximum: 256}
                media_from: {description: The IP address that media will come from. By default that of this request., type: string}
      responses:
        "200": {$ref: "#/components/responses/Reservation"}
        default: {$ref: "#/components/responses/Problem"}
    delete:
      operationId: endReservation
      summary: Give back all bandwidth and the subchannels
      responses:
        "204": {description: There is no such reservation any more.}
        default: {$ref: "#/components/responses/Problem"}

  /reservations/{id}/release:
    parameters: [{$ref: "#/components/parameters/ID"}]
    post:
      operationId: releaseMediaDistribution
      summary: Media distribution release, and its response
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [tmgi, bandwidth, remaining]
              description: The bandwidth is what is given back. What remains is named too, so that a repeat gives back no more.
              properties:
                tmgi: {$ref: "#/components/schemas/TMGI"}
                bandwidth: {$ref: "#/components/schemas/Bandwidth"}
                remaining: {$ref: "#/components/schemas/Bandwidth"}
      responses:
        "200": {$ref: "#/components/responses/Reservation"}
        default: {$ref: "#/components/responses/Problem"}

  /reservations/{id}/renewal:
    parameters: [{$ref: "#/components/parameters/ID"}]
    post:
      operationId: renewReservation
      summary: Renew the lease, and wait for a change
      description: |
        Send the epoch and revision of the last answer, which acknowledges its reports. The answer
        comes as soon as there is a change or a report, and after 1 s at the latest. When the bearer ends, it is
        the problem bearer_ended. A new epoch means that the controller has restarted, and has
        forgotten to whom it announced.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                epoch: {type: string}
                revision: {type: integer, minimum: 0}
      responses:
        "200":
          description: The reservation as it is now. After a restart its bearer may have another TMGI.
          content:
            application/json:
              schema:
                type: object
                required: [epoch, revision, reservation, reports]
                properties:
                  epoch: {type: string}
                  revision: {type: integer, minimum: 0}
                  reservation: {$ref: "#/components/schemas/Reservation"}
                  reports:
                    description: What the requester's users have reported to the controller, oldest first.
                    type: array
                    items: {$ref: "#/components/schemas/Message"}
        default: {$ref: "#/components/responses/Problem"}

  /reservations/{id}/announcements:
    parameters: [{$ref: "#/components/parameters/ID"}]
    post:
      operationId: announce
      summary: Have the controller announce the bearer to one user (step 4 of 10.7.3.9.2)
      description: The body must name a user, and announce the reservation's TMGI and nothing else.
      requestBody:
        required: true
        content:
          application/json:
            schema: {allOf: [{$ref: "#/components/schemas/Message"}], required: [next_hop]}
      responses:
        "200":
          description: The client's final response.
          content:
            application/json:
              schema:
                type: object
                required: [status]
                properties:
                  status: {type: integer, minimum: 200, maximum: 699}
                  warning: {type: string}
        default: {$ref: "#/components/responses/Problem"}

components:
  parameters:
    ID:
      name: id
      in: path
      required: true
      description: The requester chooses it, and does not use it again once the reservation has ended.
      schema: {type: string, pattern: "^[A-Za-z0-9_-]{1,64}$"}
  responses:
    Reservation:
      description: The reservation as it is now.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Reservation"}
    Problem:
      description: |
        400 invalid; 403 forbidden; 404 unknown; 409 conflict or full; 410 released, lapsed or
        bearer_ended; 503 unavailable. Only the last is worth repeating at once.
      content:
        application/json:
          schema:
            type: object
            required: [cause, detail]
            properties:
              cause: {type: string, enum: [invalid, forbidden, unknown, conflict, full, released, lapsed, bearer_ended, unavailable]}
              detail: {type: string}
  schemas:
    TMGI: {description: "The service ID in hex, the MCC and the MNC.", type: string, pattern: "^[0-9A-Fa-f]{6}-[0-9]{3}-[0-9]{2,3}$", example: 000100-001-01}
    SAIs: {type: array, maxItems: 256, items: {type: integer, minimum: 0, maximum: 65535}}
    Bandwidth: {type: integer, format: int64, minimum: 0, maximum: 4294967296}
    QCI: {type: integer, minimum: 1, maximum: 255}
    DesiredQCI: {description: A wish. The answer has the actual one., type: integer, minimum: 1, maximum: 255}
    Frequency: {description: As in the announcement. It is there only in a network of several carriers., type: integer, format: int64}
    Reservation:
      type: object
      required: [tmgi, sais, bandwidth, sdp, ports, media_to, lease_ms, doubtful]
      properties:
        tmgi: {$ref: "#/components/schemas/TMGI"}
        sais: {$ref: "#/components/schemas/SAIs"}
        qci: {$ref: "#/components/schemas/QCI"}
        frequency: {$ref: "#/components/schemas/Frequency"}
        bandwidth: {$ref: "#/components/schemas/Bandwidth"}
        sdp:
          description: The audio lines, then the reservation's own general purpose subchannel, then a line for separate floor control.
          type: string
        ports: {description: "One for each call, on the address of the general purpose subchannel.", type: array, items: {type: integer}}
        floor_ports: {description: One for each call if floor control is separate., type: array, items: {type: integer}}
        media_to: {description: "The UDP address and port for media. A datagram holds one whole IP packet, as on MB2-U.", type: string}
        lease_ms: {description: "How long it lasts after a renewal, a request or a release.", type: integer}
        doubtful: {description: "The controller cannot reach its BM-SC, so the bearer may be gone.", type: boolean}
    Message:
      description: The body of a SIP MESSAGE to or from a client.
      type: object
      required: [public_identity, content_type, body]
      properties:
        public_identity: {description: The client's SIP URI., type: string}
        next_hop: {description: "The SIP hop toward it, like tcp://192.0.2.1:5060.", type: string}
        content_type: {type: string}
        body: {type: string, format: byte}
