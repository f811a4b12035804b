package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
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
	Switch          *netlab.Switch
	Etcd            *etcd.Cluster
	Controls, Users []*Machine
}

// ClusterOptions says how many there are of each. The last Spares of Users have no address of their own.
type ClusterOptions struct{ Controls, Users, Spares int }

// NewCluster builds a cluster that ends with l, and starts its etcd of three.
func (l *Lab) NewCluster(ctx context.Context, o ClusterOptions) (c *Cluster, err error) {
	if l.Loopback != nil {
		return nil, fmt.Errorf("a cluster needs network namespaces, and the lab is on loopback: %w", l.Loopback)
	}
	c = &Cluster{Lab: &Lab{Dir: filepath.Join(l.Dir, "cluster"), Binaries: l.Binaries}}
	if err := os.Mkdir(c.Dir, 0o700); err != nil {
		return nil, err
	}
	l.Defer(c.Close)
	if c.Switch, err = netlab.NewSwitch(); err != nil {
		return nil, err
	}
	c.Defer(c.Switch.Close)
	var failed error
	plug := func(number int) Node {
		node, err := c.plug(number)
		failed = errors.Join(failed, err)
		return node
	}
	c.AS, c.SiteA = plug(10), plug(20)
	var members []*etcd.Member
	for i := range 3 {
		node := plug(31 + i)
		members = append(members, &etcd.Member{Host: node.Host, Addr: node.Addr})
	}
	for i := range o.Controls {
		c.Controls = append(c.Controls, &Machine{Node: plug(41 + i)})
	}
	for i := range o.Users {
		c.Users = append(c.Users, &Machine{Node: plug(51 + i)})
	}
	if failed != nil {
		return nil, failed
	}
	if c.Etcd, err = etcd.Start(ctx, c.Dir, members); err != nil {
		return nil, err
	}
	c.Defer(c.Etcd.Close)
	return c, c.configure(l, o)
}

func clusterAddr(number int) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, byte(number)}) }

func (c *Cluster) plug(number int) (Node, error) {
	host, err := netlab.NewHost()
	if err != nil {
		return Node{}, err
	}
	c.Defer(host.Close)
	node := Node{host, clusterAddr(number)}
	return node, c.Switch.Plug(netlab.End{Host: host, Name: SiteLink, Addrs: []string{node.Addr.String() + "/24"}})
}

func (c *Cluster) configure(l *Lab, o ClusterOptions) error {
	var controllers, users, floating []string
	for _, m := range c.Controls {
		controllers = append(controllers, m.Node.Addr.String())
	}
	for i, m := range c.Users {
		users = append(users, `"`+m.PFCP()+`"`)
		if i < o.Users-o.Spares {
			floating = append(floating, clusterAddr(1+i).String())
		}
	}
	add := func(m *Machine, name, binary, config string) {
		c.Gateway = m.Node
		m.Daemon = c.NewDaemon(name, binary, netip.MustParseAddrPort("127.0.0.1:9868"), l.MSFC.echo, config)
		c.Gateway = Node{}
	}
	for i, m := range c.Users {
		fs, err := netlab.NewBPFFS()
		if err != nil {
			return err
		}
		c.Defer(fs.Close)
		add(m, fmt.Sprint("msfu", i+1), c.Binaries.MSFU, fmt.Sprintf(`
pfcp: {listen: "%s", controllers: [%s]}
mb2u: {interface: %s, ports: 20000-31999}
xdp: {pin_dir: %q}`, m.PFCP(), strings.Join(controllers, ", "), SiteLink, fs.Path()+"/msfu"))
		others := floating
		m.Set("engine", l.MSFU.Value("engine"))
		if i < len(floating) {
			m.Set("mb2u.address", floating[i])
			others = slices.Delete(slices.Clone(floating), i, i+1)
		}
		if len(others) > 0 {
			m.Set("mb2u.spare_for", "["+strings.Join(others, ", ")+"]")
		}
	}
	for i, m := range c.Controls {
		name := fmt.Sprint("msfc", i+1)
		add(m, name, c.Binaries.MSFC, fmt.Sprintf(`
plmn: 001-01
state: {etcd: %s}
diameter:
  origin_host: %s.%s
  origin_realm: %[3]s
  listen: ["tcp://%s"]
  peers: [{host: %s, from: [%s]}]
pfcp: {listen: "%s", user_planes: [%s]}
targets: [{name: site-a, type: tunnel, address: "%s"}]`,
			c.Etcd.YAML(), name, Realm, m.Node.At(DiameterPort), ASHost, c.AS.Addr, m.PFCP(), strings.Join(users, ", "), c.SiteA.At(TunnelPort)))
	}
	return nil
}

// Set gives a key of every msfc a value, as [Daemon.Set] does.
func (c *Cluster) Set(path, value string) {
	for _, m := range c.Controls {
		m.Set(path, value)
	}
}

// AddCore adds a stand-in MB-SMF as the target "core", beside site A. Its sessions'
// tunnels end at its MB-UPF.
func (c *Cluster) AddCore(o standin.Options) (g *FiveG, err error) {
	g = &FiveG{}
	if g.CoreHost, err = c.plug(25); err != nil {
		return nil, err
	}
	if g.UPF, err = standin.NewUPF(g.CoreHost.Host, g.CoreHost.Addr, SiteLink, c.SiteA.Addr); err != nil {
		return nil, err
	}
	c.Defer(g.UPF.Close)
	o.UPF = g.UPF
	o.Dial = g.CoreHost.Dial
	g.Core = standin.NewCore(o)
	c.Defer(g.Close)
	if err := g.CoreHost.Do(func() (err error) {
		g.URL, err = g.serve(7777)
		return err
	}); err != nil {
		return nil, err
	}
	c.Set("areas", `[{sai: 1, tacs: "000001"}, {sai: 2, tacs: "000002"}]`)
	c.Set("targets", fmt.Sprintf(`[{name: site-a, type: tunnel, address: "%s"}, {name: core, type: mb-smf, url: %q}]`, c.SiteA.At(TunnelPort), g.URL))
	return g, nil
}

// Start starts the programs that do not run, and waits for a leader that has all user planes.
func (c *Cluster) Start(ctx context.Context) (*Machine, error) {
	for _, machines := range [][]*Machine{c.Users, c.Controls} {
		for _, m := range machines {
			if m.Process != nil {
				continue
			}
			if err := m.Start(ctx); err != nil {
				return nil, err
			}
		}
	}
	return c.AwaitLeader(ctx, c.Users...)
}

// AwaitLeader waits until an msfc leads, and has some user planes associated.
func (c *Cluster) AwaitLeader(ctx context.Context, users ...*Machine) (*Machine, error) {
	for deadline := time.Now().Add(time.Minute); ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		for _, m := range c.Controls {
			if m.Process == nil {
				continue
			}
			brief, cancel := context.WithTimeout(ctx, time.Second)
			metrics, _ := m.Metrics(brief) // It may be paused.
			cancel()
			up := metrics["msfc_leader"] == 1
			for _, user := range users {
				up = up && metrics[fmt.Sprintf("msfc_user_plane_up{node=%q}", user.PFCP())] == 1
			}
			if up {
				return m, nil
			}
		}
		if time.Now().After(deadline) {
			return nil, c.Controls[0].failed(errors.New("no msfc leads with its user planes associated"))
		}
	}
	return nil, ctx.Err()
}
