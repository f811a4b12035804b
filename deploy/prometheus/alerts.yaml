# Alerts for MSF. docs/how-to/monitor.md says how to use them.
# The names of the scrape jobs must start with msfc and msfu. Each cluster needs its own msfc job.
groups:
  - name: msf
    rules:
      - alert: MSFProcessDown
        expr: up{job=~"msf[cu].*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.job }} at {{ $labels.instance }} cannot be scraped'
          description: 'Check whether the process runs, and read the end of its log.'
      - alert: MSFNoLeader
        expr: max by (job) (msfc_leader) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: 'No msfc of {{ $labels.job }} is the leader'
          description: 'Running calls go on, but no new call can start. Check whether etcd has a quorum.'
      - alert: MSFNoStandby
        expr: sum by (job) (msfc_store_up) < 2 and count by (job) (up{job=~"msfc.*"}) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'No standby msfc of {{ $labels.job }} could take over'
          description: 'If the leader fails, no new call can start. Check that the standbys run and can reach etcd.'
      - alert: MSFSeveralLeaders
        expr: sum by (job) (msfc_leader) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: 'More than one msfc of {{ $labels.job }} is the leader'
          description: 'They do not share one state, and may give two groups the same identity (TMGI). Compare their state.etcd. If they are separate gateways, give each its own job.'
      - alert: MSFLeaderFlapping
        expr: sum by (job) (increase(msfc_terms_total[15m])) > 3
        labels: {severity: warning}
        annotations:
          summary: 'The leader of {{ $labels.job }} keeps changing'
          description: 'Check the latency of etcd, and the load on the hosts.'
      - alert: MSFStoreUnreachable
        expr: msfc_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'msfc at {{ $labels.instance }} cannot reach etcd'
          description: 'This msfc cannot be the leader until it can. Its log has the reason.'
      - alert: MSFStoreFailing
        expr: increase(msfc_store_failures_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: 'msfc at {{ $labels.instance }} cannot store changes'
          description: 'Requests from the push-to-talk servers fail. Check the disk, or the quota of etcd.'
      - alert: MSFStoreNearlyFull
        expr: msfc_store_free_bytes < 0.3 * msfc_store_size_bytes and msfc_store_free_bytes < 2 ^ 30
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: 'The store of msfc at {{ $labels.instance }} is nearly full'
          description: 'Free some space on its disk, or raise the quota of etcd, before new calls are refused.'
      - alert: MSFStoreNotWritable
        expr: msfc_store_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'The store of msfc at {{ $labels.instance }} is full or failing'
          description: 'New calls are refused. Run msfctl status to see why, and what to do.'
      - alert: MSFPeerDisconnected
        expr: msfc_peer_connected == 0 and on (job, instance) msfc_leader == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'Peer {{ $labels.peer }} is not connected to the leading msfc'
          description: 'Its calls go on until their group identities (TMGIs) expire, or diameter.path_failure has passed. If msfc has refused a connection, its log says why.'
      - alert: MSFRequestsFailing
        expr: sum by (job, instance, result) (increase(msfc_mb2_operations_total{result=~"system_error|resources"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: 'Requests from a push-to-talk server fail with {{ $labels.result }}'
          description: 'Search the log of msfc for "refused". Each such line has the cause.'
      - alert: MSFOverloaded
        expr: rate(msfc_mb2_requests_total{code="3004"}[5m]) > 0 and on (job, instance) min_over_time(msfc_leader[5m]) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'msfc at {{ $labels.instance }} refuses requests as too busy'
          description: 'A peer is over its max_rate, or the queue of requests is full.'
      - alert: MSFRequestsSlow
        expr: histogram_quantile(0.99, sum by (job, instance, le) (rate(msfc_mb2_request_duration_seconds_bucket[5m]))) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'msfc at {{ $labels.instance }} takes over a second for at least 1% of requests'
          description: 'Run msfctl targets to look for a failing network. Check the latency of the disk or of etcd.'
      - alert: MSFBearersLost
        expr: increase(msfc_bearers_lost_total{cause=~"target|user_plane"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: 'Calls have ended because their {{ $labels.cause }} failed or was removed'
          description: 'Their servers were told. Search the log of msfc for "bearer ended" to see which calls.'
      - alert: MSFNotificationsWaiting
        expr: min_over_time(msfc_pending_notifications[5m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: 'Notifications from msfc at {{ $labels.instance }} do not reach their server'
          description: 'Run msfctl peers to see which server they are for.'
      - alert: MSFLegsMissing
        expr: sum by (job, instance, target) (msfc_legs{state="missing"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: 'Some calls do not reach target {{ $labels.target }}'
          description: 'Handsets in part of their area hear nothing. Run msfctl targets, and then msfctl diagnose for one of the calls.'
      - alert: MSFCoreDown
        expr: msfc_core_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'The 5G core of target {{ $labels.target }} did not answer the last request'
          description: 'Running calls go on, but no call can start or change in this core. Run msfctl targets to see why.'
      - alert: MSFCoreOrphans
        expr: increase(msfc_core_orphans_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: 'The 5G core of target {{ $labels.target }} may have sessions that msfc cannot delete'
          description: 'The log of msfc names their group identities (TMGIs). Delete the sessions with the tools of the core.'
      - alert: MSFMBMSGatewayDown
        expr: msfc_sgmb_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'The LTE gateway (MBMS-GW) of target {{ $labels.target }} does not answer'
          description: 'Media to it stops after the time in path_failure of that target. Run msfctl targets to see why it is down.'
      - alert: MSFMBMSGatewayLosesSessions
        expr: increase(msfc_sgmb_restarts_total[10m]) + increase(msfc_sgmb_terminations_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: 'The LTE gateway (MBMS-GW) of target {{ $labels.target }} has restarted, or has ended sessions'
          description: 'Calls on LTE had a gap. Run msfctl targets to see whether their legs are back.'
      - alert: MSFUserPlaneDown
        expr: msfc_user_plane_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'msfc has lost contact with user plane {{ $labels.node }}'
          description: 'Its calls may be silent, unless a spare has taken over. Run msfctl user-planes to see why.'
      - alert: MSFLegsDown
        expr: msfu_legs{path="none"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'msfu at {{ $labels.instance }} cannot send to some of its targets'
          description: 'A route or an interface is missing, or a link is down. Search the log of msfu for "destination is down".'
      - alert: MSFMediaDropped
        expr: sum by (job, instance, reason) (rate(msfu_dropped_packets_total{reason!~"no_legs|leg_down"}[2m])) > 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'msfu at {{ $labels.instance }} drops packets, with the reason {{ $labels.reason }}'
          description: 'The page docs/reference/msfu.md of the manual explains each reason.'
      - alert: MSFPortsRunningOut
        expr: msfu_bearers / msfu_ports > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'msfu at {{ $labels.instance }} uses over 90% of its ports'
          description: 'Each call needs a port. Widen mb2u.ports, or add a user plane.'
      - alert: MSFUserPlaneCannotStore
        expr: msfu_state_files_failing > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: 'msfu at {{ $labels.instance }} cannot write its state'
          description: 'Calls go on, but if this msfu restarts, it needs msfc to restore them. Check the disk that holds state.dir.'
      - alert: MSFReloadRefused
        expr: msfc_config_mistakes > 0 or msfu_config_mistakes > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.job }} at {{ $labels.instance }} has refused its configuration file'
          description: 'It still runs with the old configuration, and may fail to start again. Its log lists the mistakes.'
      - alert: MSFCertificateExpiring
        expr: (msfc_certificate_expiry_timestamp_seconds or msfu_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: 'The certificate in {{ $labels.key }} at {{ $labels.instance }} expires within 14 days'
          description: 'Renew the certificate, and reload the daemon.'
      - alert: MSFUrgentAlarm
        expr: sum by (job, instance, kind) (msfc_alarms{severity=~"critical|major"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'msfc at {{ $labels.instance }} has a critical or major alarm of the kind {{ $labels.kind }}'
          description: 'Run "msfctl alarms" for the cause and the remedy.'
      - alert: MSFAlarm
        expr: sum by (job, instance, kind) (msfc_alarms{severity=~"minor|warning"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'msfc at {{ $labels.instance }} has a minor alarm or a warning of the kind {{ $labels.kind }}'
          description: 'Run "msfctl alarms" for the cause and the remedy.'
