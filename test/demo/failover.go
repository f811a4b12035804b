package demo

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// The voice comes ten times as fast as real voice, so that a short gap would show.
	failoverGap = frame / 10
	// failoverBurst is how many packets are sent between two looks at the faults.
	failoverBurst = 250
	// maxFailoverPackets keeps within the RTP sequence numbers that tell packets apart.
	maxFailoverPackets = 60_000
)

// failover is a call on a cluster, whose leader and user plane are killed.
type failover struct {
	*call
	cluster *lab.Cluster
	as      *lab.Roamer
	leader  *lab.Machine
	counter uint32
	outage  time.Duration
}

func (c *call) failover(ctx context.Context) (err error) {
	f := &failover{call: c}
	if f.cluster, err = c.NewCluster(ctx, lab.ClusterOptions{Controls: 3, Users: 1}); err != nil {
		return err
	}
	if f.leader, err = f.cluster.Start(ctx); err != nil {
		return err
	}
	c.say("lab", "network namespaces for an AS, three members of etcd, three msfc, an msfu and an MB-UPF site")
	c.say("election", f.leader.Name+" leads, and the others stand by")
	f.as = f.cluster.Roam(ctx, nil)
	if c.bearer, err = f.as.Activate(ctx, 1); err != nil {
		return err
	}
	if f.counter, err = f.refresh(ctx); err != nil {
		return err
	}
	c.say("activate", fmt.Sprintf("TMGI %s takes MB2-U at %s", c.bearer.TMGI, c.bearer.Address))
	site, err := lab.ListenTunnel(f.cluster.SiteA, lab.Announced())
	if err != nil {
		return err
	}
	defer site.Close()

	c.say("talk", fmt.Sprint("the AS sends a packet of voice every ", failoverGap))
	sent, err := f.talkThrough(ctx, f.killLeader, f.restartUserPlane)
	if err != nil {
		return err
	}
	got := site.Await(ctx, sent, patience)
	c.say("sent", fmt.Sprintf("%d packets", sent))
	c.say("received", fmt.Sprintf("%d packets, %d intact", got.Received, got.Intact))
	c.say("lost", fmt.Sprintf("%d packets", sent-got.Intact))
	c.say("MB2-C", fmt.Sprintf("answered again after %.2f s", f.outage.Seconds()))
	c.say("engine", c.engine)
	// Without XDP, nothing forwards while the process is dead.
	if c.engine == "xdp" && got != (lab.Tally{Received: sent, Intact: sent}) {
		return fmt.Errorf("%d of %d packets arrived intact, among %d", got.Intact, sent, got.Received)
	}
	return nil
}

// talkThrough sends voice from before the first fault until after the last.
func (f *failover) talkThrough(ctx context.Context, faults ...func(context.Context) error) (sent int, err error) {
	burst := func() error {
		sent += failoverBurst
		return f.cluster.Talk(ctx, f.bearer.Address, sent-failoverBurst, failoverBurst, failoverGap)
	}
	for _, fault := range faults {
		if err := burst(); err != nil {
			return sent, err
		}
		over := make(chan error, 1)
		go func() { over <- fault(ctx) }()
		for len(over) == 0 && err == nil && sent < maxFailoverPackets {
			err = burst()
		}
		if err = errors.Join(err, <-over); err != nil {
			return sent, err
		}
	}
	err = burst()
	return sent, err
}

// refresh has whoever leads extend the TMGI, and returns the Restart-Counter.
func (f *failover) refresh(ctx context.Context) (uint32, error) {
	answer, err := f.as.Do(ctx, mb2.Request{Allocation: &mb2.Allocation{Refresh: []tmgimap.TMGI{f.bearer.TMGI}}})
	if err != nil {
		return 0, fmt.Errorf("refresh: %w", err)
	}
	if answer.Allocation.Result != mb2.AllocationSuccess || answer.RestartCounter == nil {
		return 0, fmt.Errorf("refresh: the result is %v", answer.Allocation.Result)
	}
	return *answer.RestartCounter, nil
}

func (f *failover) killLeader(ctx context.Context) error {
	killed := time.Now()
	if err := f.leader.Kill(); err != nil {
		return err
	}
	f.say("kill", f.leader.Name+" is killed with SIGKILL")
	counter, err := f.refresh(ctx)
	f.outage = time.Since(killed)
	if err != nil {
		return err
	}
	if counter != f.counter {
		return fmt.Errorf("the Restart-Counter has changed from %d to %d", f.counter, counter)
	}
	f.leader = f.as.Leader()
	f.say("take over", f.leader.Name+" leads, and has refreshed the TMGI under the same Restart-Counter")
	return nil
}

func (f *failover) restartUserPlane(ctx context.Context) error {
	const dead = 500 * time.Millisecond
	user := f.cluster.Users[0]
	if err := user.Kill(); err != nil {
		return err
	}
	f.say("kill", fmt.Sprintf("%s is killed with SIGKILL, and stays dead for %s", user.Name, dead))
	time.Sleep(dead)
	if err := user.Start(ctx); err != nil {
		return err
	}
	// A new bearer is taken only once the old ones are restored.
	if _, err := f.as.Activate(ctx, 1); err != nil {
		return err
	}
	f.say("restart", user.Name+" runs again, and takes new bearers from the new leader")
	var err error
	f.engine, err = user.Engine(ctx)
	return err
}
