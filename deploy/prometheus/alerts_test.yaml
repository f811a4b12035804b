# Run with: promtool test rules alerts_test.yaml
# Each test has some series that must fire the alert, and some that must not.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="msfc",instance="c1"}', values: 0x19}
      - {series: 'up{job="msfc",instance="c2"}', values: 1x19}
      - {series: 'up{job="other",instance="x"}', values: 0x19}
    alert_rule_test:
      - alertname: MSFProcessDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc, instance: c1}
            exp_annotations:
              summary: 'msfc at c1 cannot be scraped'
              description: 'Check whether the process runs, and read the end of its log.'
  - interval: 1m
    input_series:
      - {series: 'msfc_leader{job="msfc",instance="c1"}', values: 0x19}
      - {series: 'msfc_leader{job="b",instance="c1"}', values: 0x19}
      - {series: 'msfc_leader{job="b",instance="c2"}', values: 1x19}
    alert_rule_test:
      - alertname: MSFNoLeader
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc}
            exp_annotations:
              summary: 'No msfc of msfc is the leader'
              description: 'Running calls go on, but no new call can start. Check whether etcd has a quorum.'
  - interval: 1m
    input_series:
      - {series: 'msfc_terms_total{job="msfc",instance="c1"}', values: 0+1x19}
      - {series: 'msfc_terms_total{job="b",instance="c1"}', values: 0x5 1x14}
    alert_rule_test:
      - alertname: MSFLeaderFlapping
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfc}
            exp_annotations:
              summary: 'The leader of msfc keeps changing'
              description: 'Check the latency of etcd, and the load on the hosts.'
  - interval: 1m
    input_series:
      - {series: 'msfc_store_up{job="msfc",instance="c1"}', values: 0x19}
      - {series: 'msfc_store_up{job="msfc",instance="c2"}', values: 1x9 0 1x9}
    alert_rule_test:
      - alertname: MSFStoreUnreachable
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc, instance: c1}
            exp_annotations:
              summary: 'msfc at c1 cannot reach etcd'
              description: 'This msfc cannot be the leader until it can. Its log has the reason.'
  - interval: 1m
    input_series:
      - {series: 'msfc_store_failures_total{job="msfc",instance="c1"}', values: 0x5 1x14}
      - {series: 'msfc_store_failures_total{job="msfc",instance="c2"}', values: 5x19}
    alert_rule_test:
      - alertname: MSFStoreFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc, instance: c1}
            exp_annotations:
              summary: 'msfc at c1 cannot store changes'
              description: 'Requests from the push-to-talk servers fail. Check the disk, or the quota of etcd.'
  - interval: 1m
    input_series:
      - {series: 'msfc_store_size_bytes{job="msfc",instance="c1"}', values: 2000000000x19}
      - {series: 'msfc_store_free_bytes{job="msfc",instance="c1"}', values: 100000000x19}
      - {series: 'msfc_store_writable{job="msfc",instance="c1"}', values: 0x19}
      - {series: 'msfc_store_size_bytes{job="msfc",instance="c2"}', values: 100000000000x19}
      - {series: 'msfc_store_free_bytes{job="msfc",instance="c2"}', values: 10000000000x19}
      - {series: 'msfc_store_writable{job="msfc",instance="c2"}', values: 1x19}
    alert_rule_test:
      - alertname: MSFStoreNearlyFull
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfc, instance: c1}
            exp_annotations:
              summary: 'The store of msfc at c1 is nearly full'
              description: 'Free some space on its disk, or raise the quota of etcd, before new calls are refused.'
      - alertname: MSFStoreNotWritable
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc, instance: c1}
            exp_annotations:
              summary: 'The store of msfc at c1 is full or failing'
              description: 'New calls are refused. Run msfctl status to see why, and what to do.'
  - interval: 1m
    input_series:
      - {series: 'msfc_peer_connected{job="msfc",instance="c1",peer="as1"}', values: 0x19}
      - {series: 'msfc_peer_connected{job="msfc",instance="c1",peer="as2"}', values: 1x19}
      - {series: 'msfc_leader{job="msfc",instance="c1"}', values: 1x19}
      - {series: 'msfc_peer_connected{job="msfc",instance="c2",peer="as1"}', values: 0x19}
      - {series: 'msfc_leader{job="msfc",instance="c2"}', values: 0x19}
    alert_rule_test:
      - alertname: MSFPeerDisconnected
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfc, instance: c1, peer: as1}
            exp_annotations:
              summary: 'Peer as1 is not connected to the leading msfc'
              description: 'Its calls go on until their group identities (TMGIs) expire, or diameter.path_failure has passed. If msfc has refused a connection, its log says why.'
  - interval: 1m
    input_series:
      - {series: 'msfc_mb2_operations_total{job="msfc",instance="c1",operation="activate",result="system_error"}', values: 0x5 1x14}
      - {series: 'msfc_mb2_operations_total{job="msfc",instance="c1",operation="activate",result="success"}', values: 0+9x19}
      - {series: 'msfc_mb2_operations_total{job="msfc",instance="c1",operation="activate",result="resources"}', values: 0x19}
    alert_rule_test:
      - alertname: MSFRequestsFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc, instance: c1, result: system_error}
            exp_annotations:
              summary: 'Requests from a push-to-talk server fail with system_error'
              description: 'Search the log of msfc for "refused". Each such line has the cause.'
  - interval: 1m
    input_series:
      - {series: 'msfc_mb2_requests_total{job="msfc",instance="c1",code="3004"}', values: 0+9x19}
      - {series: 'msfc_leader{job="msfc",instance="c1"}', values: 1x19}
      - {series: 'msfc_mb2_requests_total{job="msfc",instance="c2",code="3004"}', values: 0+9x19}
      - {series: 'msfc_leader{job="msfc",instance="c2"}', values: 0x19}
    alert_rule_test:
      - alertname: MSFOverloaded
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfc, instance: c1, code: '3004'}
            exp_annotations:
              summary: 'msfc at c1 refuses requests as too busy'
              description: 'A peer is over its max_rate, or the queue of requests is full.'
  - interval: 1m
    input_series:
      - {series: 'msfc_mb2_request_duration_seconds_bucket{job="msfc",instance="c1",le="0.512"}', values: 0+90x19}
      - {series: 'msfc_mb2_request_duration_seconds_bucket{job="msfc",instance="c1",le="2.048"}', values: 0+100x19}
      - {series: 'msfc_mb2_request_duration_seconds_bucket{job="msfc",instance="c1",le="+Inf"}', values: 0+100x19}
      - {series: 'msfc_mb2_request_duration_seconds_bucket{job="msfc",instance="c2",le="0.512"}', values: 0+100x19}
      - {series: 'msfc_mb2_request_duration_seconds_bucket{job="msfc",instance="c2",le="2.048"}', values: 0+100x19}
      - {series: 'msfc_mb2_request_duration_seconds_bucket{job="msfc",instance="c2",le="+Inf"}', values: 0+100x19}
    alert_rule_test:
      - alertname: MSFRequestsSlow
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfc, instance: c1}
            exp_annotations:
              summary: 'msfc at c1 takes over a second for at least 1% of requests'
              description: 'Run msfctl targets to look for a failing network. Check the latency of the disk or of etcd.'
  - interval: 1m
    input_series:
      - {series: 'msfc_bearers_lost_total{job="msfc",instance="c1",cause="target"}', values: 0x5 1x14}
      - {series: 'msfc_bearers_lost_total{job="msfc",instance="c1",cause="operator"}', values: 0x5 1x14}
    alert_rule_test:
      - alertname: MSFBearersLost
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc, instance: c1, cause: target}
            exp_annotations:
              summary: 'Calls have ended because their target failed or was removed'
              description: 'Their servers were told. Search the log of msfc for "bearer ended" to see which calls.'
  - interval: 1m
    input_series:
      - {series: 'msfc_pending_notifications{job="msfc",instance="c1"}', values: 3x19}
      - {series: 'msfc_pending_notifications{job="msfc",instance="c2"}', values: 3x7 0 3x11}
    alert_rule_test:
      - alertname: MSFNotificationsWaiting
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfc, instance: c1}
            exp_annotations:
              summary: 'Notifications from msfc at c1 do not reach their server'
              description: 'Run msfctl peers to see which server they are for.'
  - interval: 1m
    input_series:
      - {series: 'msfc_legs{job="msfc",instance="c1",target="a",state="missing",confirmed="false"}', values: 2x19}
      - {series: 'msfc_legs{job="msfc",instance="c1",target="b",state="up",confirmed="false"}', values: 2x19}
      - {series: 'msfc_legs{job="msfc",instance="c1",target="b",state="missing",confirmed="false"}', values: 0x9 2x9}
    alert_rule_test:
      - alertname: MSFLegsMissing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc, instance: c1, target: a}
            exp_annotations:
              summary: 'Some calls do not reach target a'
              description: 'Handsets in part of their area hear nothing. Run msfctl targets, and then msfctl diagnose for one of the calls.'
  - interval: 1m
    input_series:
      - {series: 'msfc_core_up{job="msfc",instance="c1",target="a"}', values: 0x19}
      - {series: 'msfc_core_up{job="msfc",instance="c1",target="b"}', values: 1x19}
    alert_rule_test:
      - alertname: MSFCoreDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc, instance: c1, target: a}
            exp_annotations:
              summary: 'The 5G core of target a did not answer the last request'
              description: 'Running calls go on, but no call can start or change in this core. Run msfctl targets to see why.'
  - interval: 1m
    input_series:
      - {series: 'msfc_core_orphans_total{job="msfc",instance="c1",target="a"}', values: 0x5 1x14}
      - {series: 'msfc_core_orphans_total{job="msfc",instance="c1",target="b"}', values: 1x19}
    alert_rule_test:
      - alertname: MSFCoreOrphans
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfc, instance: c1, target: a}
            exp_annotations:
              summary: 'The 5G core of target a may have sessions that msfc cannot delete'
              description: 'The log of msfc names their group identities (TMGIs). Delete the sessions with the tools of the core.'
  - interval: 1m
    input_series:
      - {series: 'msfc_sgmb_up{job="msfc",instance="c1",target="a"}', values: 0x19}
      - {series: 'msfc_sgmb_up{job="msfc",instance="c1",target="b"}', values: 1x19}
    alert_rule_test:
      - alertname: MSFMBMSGatewayDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc, instance: c1, target: a}
            exp_annotations:
              summary: 'The LTE gateway (MBMS-GW) of target a does not answer'
              description: 'Media to it stops after the time in path_failure of that target. Run msfctl targets to see why it is down.'
  - interval: 1m
    input_series:
      - {series: 'msfc_user_plane_up{job="msfc",instance="c1",node="a"}', values: 0x19}
      - {series: 'msfc_user_plane_up{job="msfc",instance="c1",node="b"}', values: 1x19}
    alert_rule_test:
      - alertname: MSFUserPlaneDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc, instance: c1, node: a}
            exp_annotations:
              summary: 'msfc has lost contact with user plane a'
              description: 'Its calls may be silent, unless a spare has taken over. Run msfctl user-planes to see why.'
  - interval: 1m
    input_series:
      - {series: 'msfu_legs{job="msfu",instance="u1",path="none"}', values: 1x19}
      - {series: 'msfu_legs{job="msfu",instance="u1",path="xdp"}', values: 1x19}
    alert_rule_test:
      - alertname: MSFLegsDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfu, instance: u1, path: none}
            exp_annotations:
              summary: 'msfu at u1 cannot send to some of its targets'
              description: 'A route or an interface is missing, or a link is down. Search the log of msfu for "destination is down".'
  - interval: 1m
    input_series:
      - {series: 'msfu_dropped_packets_total{job="msfu",instance="u1",path="xdp",reason="over_rate"}', values: 0+600x19}
      - {series: 'msfu_dropped_packets_total{job="msfu",instance="u1",path="xdp",reason="no_legs"}', values: 0+600x19}
      - {series: 'msfu_dropped_packets_total{job="msfu",instance="u1",path="xdp",reason="not_ip"}', values: 0+6x19}
    alert_rule_test:
      - alertname: MSFMediaDropped
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfu, instance: u1, reason: over_rate}
            exp_annotations:
              summary: 'msfu at u1 drops packets, with the reason over_rate'
              description: 'The page docs/reference/msfu.md of the manual explains each reason.'
  - interval: 1m
    input_series:
      - {series: 'msfu_bearers{job="msfu",instance="u1"}', values: 91x19}
      - {series: 'msfu_ports{job="msfu",instance="u1"}', values: 100x19}
      - {series: 'msfu_bearers{job="msfu",instance="u2"}', values: 90x19}
      - {series: 'msfu_ports{job="msfu",instance="u2"}', values: 100x19}
    alert_rule_test:
      - alertname: MSFPortsRunningOut
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfu, instance: u1}
            exp_annotations:
              summary: 'msfu at u1 uses over 90% of its ports'
              description: 'Each call needs a port. Widen mb2u.ports, or add a user plane.'
  - interval: 1m
    input_series:
      - {series: 'msfu_state_files_failing{job="msfu",instance="u1"}', values: 1x19}
      - {series: 'msfu_state_files_failing{job="msfu",instance="u2"}', values: 0x19}
    alert_rule_test:
      - alertname: MSFUserPlaneCannotStore
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfu, instance: u1}
            exp_annotations:
              summary: 'msfu at u1 cannot write its state'
              description: 'Calls go on, but if this msfu restarts, it needs msfc to restore them. Check the disk that holds state.dir.'
  - interval: 1m
    input_series:
      - {series: 'msfc_config_mistakes{job="msfc",instance="c1"}', values: 0x19}
      - {series: 'msfu_config_mistakes{job="msfu",instance="u1"}', values: 2x19}
    alert_rule_test:
      - alertname: MSFReloadRefused
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfu, instance: u1}
            exp_annotations:
              summary: 'msfu at u1 has refused its configuration file'
              description: 'It still runs with the old configuration, and may fail to start again. Its log lists the mistakes.'
  - interval: 1m
    input_series:
      - {series: 'msfc_certificate_expiry_timestamp_seconds{job="msfc",instance="c1",key="diameter.tls.cert"}', values: 1123200x19}
      - {series: 'msfc_certificate_expiry_timestamp_seconds{job="msfc",instance="c1",key="admin.tls.cert"}', values: 1296000x19}
    alert_rule_test:
      - alertname: MSFCertificateExpiring
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfc, instance: c1, key: diameter.tls.cert}
            exp_annotations:
              summary: 'The certificate in diameter.tls.cert at c1 expires within 14 days'
              description: 'Renew the certificate, and reload the daemon.'
  - interval: 1m
    input_series:
      - {series: 'up{job="msfc",instance="c1"}', values: 1x19}
      - {series: 'up{job="msfc",instance="c2"}', values: 0x19}
      - {series: 'msfc_store_up{job="msfc",instance="c1"}', values: 1x19}
      - {series: 'up{job="msfc-alone",instance="c1"}', values: 1x19}
      - {series: 'msfc_store_up{job="msfc-alone",instance="c1"}', values: 1x19}
      - {series: 'up{job="msfc-b",instance="c1"}', values: 1x19}
      - {series: 'up{job="msfc-b",instance="c2"}', values: 1x19}
      - {series: 'msfc_store_up{job="msfc-b",instance="c1"}', values: 1x19}
      - {series: 'msfc_store_up{job="msfc-b",instance="c2"}', values: 1x19}
    alert_rule_test:
      - alertname: MSFNoStandby
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfc}
            exp_annotations:
              summary: 'No standby msfc of msfc could take over'
              description: 'If the leader fails, no new call can start. Check that the standbys run and can reach etcd.'
  - interval: 1m
    input_series:
      - {series: 'msfc_leader{job="msfc",instance="c1"}', values: 1x19}
      - {series: 'msfc_leader{job="msfc",instance="c2"}', values: 1x19}
      - {series: 'msfc_leader{job="b",instance="c1"}', values: 1x10 0x9}
      - {series: 'msfc_leader{job="b",instance="c2"}', values: 0x9 1x10}
    alert_rule_test:
      - alertname: MSFSeveralLeaders
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc}
            exp_annotations:
              summary: 'More than one msfc of msfc is the leader'
              description: 'They do not share one state, and may give two groups the same identity (TMGI). Compare their state.etcd. If they are separate gateways, give each its own job.'
  - interval: 1m
    input_series:
      - {series: 'msfc_sgmb_restarts_total{job="msfc",instance="c1",target="a"}', values: 0x5 1x14}
      - {series: 'msfc_sgmb_terminations_total{job="msfc",instance="c1",target="a"}', values: 0x19}
      - {series: 'msfc_sgmb_restarts_total{job="msfc",instance="c1",target="b"}', values: 2x19}
      - {series: 'msfc_sgmb_terminations_total{job="msfc",instance="c1",target="b"}', values: 3x19}
    alert_rule_test:
      - alertname: MSFMBMSGatewayLosesSessions
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfc, instance: c1, target: a}
            exp_annotations:
              summary: 'The LTE gateway (MBMS-GW) of target a has restarted, or has ended sessions'
              description: 'Calls on LTE had a gap. Run msfctl targets to see whether their legs are back.'
  - interval: 1m
    input_series:
      - {series: 'msfc_alarms{job="msfc",instance="c1",kind="target",severity="critical"}', values: 1x19}
      - {series: 'msfc_alarms{job="msfc",instance="c1",kind="target",severity="major"}', values: 2x19}
      - {series: 'msfc_alarms{job="msfc",instance="c1",kind="target",severity="minor"}', values: 0x19}
      - {series: 'msfc_alarms{job="msfc",instance="c1",kind="user_plane",severity="critical"}', values: 1x5 0x13}
      - {series: 'msfc_alarms{job="msfc",instance="c1",kind="refused_media",severity="minor"}', values: 1x19}
    alert_rule_test:
      - alertname: MSFUrgentAlarm
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: msfc, instance: c1, kind: target}
            exp_annotations:
              summary: 'msfc at c1 has a critical or major alarm of the kind target'
              description: 'Run "msfctl alarms" for the cause and the remedy.'
      - alertname: MSFAlarm
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: msfc, instance: c1, kind: refused_media}
            exp_annotations:
              summary: 'msfc at c1 has a minor alarm or a warning of the kind refused_media'
              description: 'Run "msfctl alarms" for the cause and the remedy.'
