package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/msf-gateway/msf/test/etcd"
	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/standin"
)

// Machine is a program on a host of its own.
type Machine struct {
	*Daemon
	Node Node
}

// Host is the Origin-Host of an msfc.
func (m *Machine) Host() string { return m.Name + "." + Realm }

// PFCP is the name by which msfc knows an msfu.
func (m *Machine) PFCP() string { return m.Node.At(PFCPPort).String() }

// Cluster is a gateway of several machines on one switch, in 192.0.2.0/24: the AS at .10,
// site A at .20, the core at .25, etcd from .31, msfc from .41 and msfu from .51. The MB2-U
// addresses, which float, are from .1.
type Cluster struct {
	// Lab has the AS and site A. Its gateway and its two programs are not set.
	*Lab
	Switch *netlab.Switch
	Etcd   *etcd.Cluster
	// Controls run msfc, and Users run msfu.
	Controls, Users []*Machine
}

// ClusterOptions says how many there are of each. The last Spares of Users have no address of their own.
type ClusterOptions struct{ Controls, Users, Spares int }

// NewCluster builds a cluster that is closed with l, and starts its three members of etcd.
func (l *Lab) NewCluster(ctx context.Context, options ClusterOptions) (*Cluster, error) {
	if l.Loopback != nil {
		return nil, fmt.Errorf("a cluster needs network namespaces, and the lab is on loopback: %w", l.Loopback)
	}
	c := &Cluster{Lab: &Lab{Dir: filepath.Join(l.Dir, "cluster"), Binaries: l.Binaries}}
	err := os.Mkdir(c.Dir, 0o700)
	if err != nil {
		return nil, err
	}
	l.Defer(c.Close)
	c.Switch, err = netlab.NewSwitch()
	if err != nil {
		return nil, err
	}
	c.Defer(c.Switch.Close)

	members, err := c.addHosts(options)
	if err != nil {
		return nil, err
	}
	c.Etcd, err = etcd.Start(ctx, c.Dir, members)
	if err != nil {
		return nil, err
	}
	c.Defer(c.Etcd.Close)

	if err := c.configureUsers(l, options.Spares); err != nil {
		return c, err
	}
	c.configureControls(l)
	return c, nil
}

// addHosts plugs in a host for each machine, and returns those that are meant for etcd.
func (c *Cluster) addHosts(options ClusterOptions) ([]*etcd.Member, error) {
	var errs []error
	plug := func(lastOctet int) Node {
		node, err := c.plug(lastOctet)
		errs = append(errs, err)
		return node
	}
	c.AS = plug(10)
	c.SiteA = plug(20)
	var members []*etcd.Member
	for i := range 3 {
		node := plug(31 + i)
		members = append(members, &etcd.Member{Host: node.Host, Addr: node.Addr})
	}
	for i := range options.Controls {
		c.Controls = append(c.Controls, &Machine{Node: plug(41 + i)})
	}
	for i := range options.Users {
		c.Users = append(c.Users, &Machine{Node: plug(51 + i)})
	}
	return members, errors.Join(errs...)
}

func clusterAddr(lastOctet int) netip.Addr {
	return netip.AddrFrom4([4]byte{192, 0, 2, byte(lastOctet)})
}

// plug makes a host and connects it to the switch.
func (c *Cluster) plug(lastOctet int) (Node, error) {
	node, err := c.newNode(clusterAddr(lastOctet))
	if err != nil {
		return Node{}, err
	}
	return node, c.Switch.Plug(node.linkEnd())
}

// addDaemon puts a program on a machine. It logs to where the programs of the parent lab do.
func (c *Cluster) addDaemon(parent *Lab, m *Machine, name, binary, config string) {
	admin := netip.MustParseAddrPort("127.0.0.1:9868")
	m.Daemon = c.newDaemonOn(m.Node, name, binary, admin, config)
	m.logCopy = parent.MSFC.logCopy
	m.Set("state.dir", strconv.Quote(m.StateDir()))
}

// configureUsers gives each msfu but the spares an MB2-U address, and makes each a spare for the others.
func (c *Cluster) configureUsers(parent *Lab, spares int) error {
	var controllers, floating []string
	for _, m := range c.Controls {
		controllers = append(controllers, m.Node.Addr.String())
	}
	for i := range len(c.Users) - spares {
		floating = append(floating, clusterAddr(1+i).String())
	}

	for i, m := range c.Users {
		bpffs, err := netlab.NewBPFFS()
		if err != nil {
			return err
		}
		c.Defer(bpffs.Close)
		config := fmt.Sprintf(`
pfcp: {listen: "%s", controllers: %s}
mb2u: {interface: %s, ports: 20000-31999}
xdp: {pin_dir: %q}`, m.PFCP(), yamlList(controllers), SiteLink, bpffs.Path()+"/msfu")
		c.addDaemon(parent, m, fmt.Sprint("msfu", i+1), c.Binaries.MSFU, config)
		m.Set("engine", parent.MSFU.Value("engine"))

		others := floating
		if i < len(floating) {
			m.Set("mb2u.address", floating[i])
			others = slices.Concat(floating[:i], floating[i+1:])
		}
		if len(others) > 0 {
			m.Set("mb2u.spare_for", yamlList(others))
		}
	}
	return nil
}

func (c *Cluster) configureControls(parent *Lab) {
	var userPlanes []string
	for _, m := range c.Users {
		userPlanes = append(userPlanes, strconv.Quote(m.PFCP()))
	}
	for i, m := range c.Controls {
		name := fmt.Sprint("msfc", i+1)
		config := fmt.Sprintf(`
plmn: 001-01
state: {etcd: %s}
diameter:
  origin_host: %s
  origin_realm: %s
  listen: ["tcp://%s"]
  path_failure: off
  peers: [{host: %s, from: [%s]}]
pfcp: {listen: "%s", user_planes: %s}
targets: [{name: site-a, type: tunnel, address: "%s"}]`,
			c.Etcd.YAML(),
			name+"."+Realm, Realm, m.Node.At(DiameterPort), ASHost, c.AS.Addr,
			m.PFCP(), yamlList(userPlanes),
			c.SiteA.At(TunnelPort))
		c.addDaemon(parent, m, name, c.Binaries.MSFC, config)
	}
}

// Set gives a key of every msfc a value, as [Daemon.Set] does.
func (c *Cluster) Set(path, value string) {
	for _, m := range c.Controls {
		m.Set(path, value)
	}
}

// AddCore adds a stand-in MB-SMF as the target "core", beside site A. Its sessions'
// tunnels end at its MB-UPF.
func (c *Cluster) AddCore(options standin.Options) (*FiveG, error) {
	coreHost, err := c.plug(25)
	if err != nil {
		return nil, err
	}
	network := &FiveG{CoreHost: coreHost}
	if err := c.startCore(network, options, c.SiteA.Addr); err != nil {
		return nil, err
	}
	network.URL, err = network.serve(corePort)
	if err != nil {
		return nil, err
	}

	c.Set("areas", `[{sai: 1, tacs: "000001"}, {sai: 2, tacs: "000002"}]`)
	c.Set("targets", yamlList([]string{
		fmt.Sprintf(`{name: site-a, type: tunnel, address: "%s"}`, c.SiteA.At(TunnelPort)),
		fmt.Sprintf(`{name: core, type: mb-smf, url: %q}`, network.URL),
	}))
	return network, nil
}

// Start starts the programs that do not run, and waits for a leader that has all user planes.
func (c *Cluster) Start(ctx context.Context) (*Machine, error) {
	for _, m := range slices.Concat(c.Users, c.Controls) {
		if m.Process != nil {
			continue
		}
		if err := m.Start(ctx); err != nil {
			return nil, err
		}
	}
	return c.AwaitLeader(ctx, c.Users...)
}

// AwaitLeader waits until an msfc is the leader and is associated with the given user planes.
func (c *Cluster) AwaitLeader(ctx context.Context, users ...*Machine) (*Machine, error) {
	deadline := time.Now().Add(time.Minute)
	for ctx.Err() == nil {
		for _, m := range c.Controls {
			if m.leadsWith(ctx, users) {
				return m, nil
			}
		}
		if time.Now().After(deadline) {
			return nil, c.Controls[0].errorWithLog(errors.New("no msfc leads with its user planes associated"))
		}
		time.Sleep(50 * time.Millisecond)
	}
	return nil, ctx.Err()
}

// leadsWith reports whether an msfc is the leader and is associated with the given user planes.
func (m *Machine) leadsWith(ctx context.Context, users []*Machine) bool {
	if m.Process == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	metrics, _ := m.Metrics(ctx) // A paused msfc does not answer, and so does not count as the leader.
	for _, user := range users {
		series := fmt.Sprintf("msfc_user_plane_up{node=%q}", user.PFCP())
		if metrics[series] != 1 {
			return false
		}
	}
	return metrics["msfc_leader"] == 1
}
