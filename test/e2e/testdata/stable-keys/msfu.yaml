# The keys of msfu that every release must accept. The addresses are the lab's.
state:
  dir: /var/lib/msfu
admin:
  listen: 127.0.0.1:9869
pfcp:
  listen: 127.0.0.2:8805
  controllers: [127.0.0.1]
mb2u:
  address: 192.0.2.1
  ports: 20000-29999
engine: auto
xdp:
  pin_dir: /sys/fs/bpf/msfu
