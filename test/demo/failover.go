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
	failoverGap = frameTime / 10
	// failoverBurst is how many packets are sent between two checks of whether a fault is over.
	failoverBurst = 250
	// maxFailoverPackets ends the voice before the RTP sequence number wraps.
	maxFailoverPackets = 60_000
)

// failover is a call on a cluster, whose leader and user plane are killed.
type failover struct {
	*call
	cluster *lab.Cluster
	as      *lab.ClusterAS
	leader  *lab.Machine
	// restartCounter is the Restart-Counter of the first leader, which the next one must keep.
	restartCounter uint32
	sent           int
	// outage is how long the AS got no answer.
	outage time.Duration
}

func (c *call) runFailover(ctx context.Context) error {
	f := &failover{call: c}
	if err := f.startCluster(ctx); err != nil {
		return err
	}
	site, err := lab.ListenTunnel(f.cluster.SiteA, lab.Announced())
	if err != nil {
		return err
	}
	defer site.Close()

	c.printf("talk", "the AS sends a packet of voice every %s", failoverGap)
	for _, fault := range []step{f.killLeader, f.restartUserPlane} {
		if err := f.talkDuring(ctx, fault); err != nil {
			return err
		}
	}
	if err := f.sendBurst(ctx); err != nil {
		return err
	}

	got := site.Await(ctx, f.sent, arrivalTimeout)
	c.printf("sent", "%d packets", f.sent)
	c.printf("received", "%d packets, %d intact", got.Received, got.Intact)
	c.printf("lost", "%d packets", f.sent-got.Intact)
	c.printf("signalling", "the AS was answered again after %.2f s", f.outage.Seconds())
	c.printEngine()
	if c.engine != "xdp" {
		return nil // Without XDP, nothing forwards while the process is dead.
	}
	return checkAllArrived(got, f.sent)
}

// startCluster starts the cluster, and activates a bearer on it.
func (f *failover) startCluster(ctx context.Context) error {
	var err error
	f.cluster, err = f.NewCluster(ctx, lab.ClusterOptions{Controls: 3, Users: 1})
	if err != nil {
		return err
	}
	f.leader, err = f.cluster.Start(ctx)
	if err != nil {
		return err
	}
	f.printf("lab", "network namespaces for an application server (AS), three etcd, three msfc, an msfu and a receiver")
	f.printf("election", "%s is the leader, and the others stand by", f.leader.Name)

	f.as = f.cluster.ConnectAS(ctx, nil)
	f.bearer, err = f.as.Activate(ctx, 1)
	if err != nil {
		return err
	}
	f.restartCounter, err = f.refresh(ctx)
	if err != nil {
		return err
	}
	f.printf("activate", "the bearer with TMGI %s takes its media at %s", f.bearer.TMGI, f.bearer.Address)
	return nil
}

func (f *failover) sendBurst(ctx context.Context) error {
	first := f.sent
	f.sent += failoverBurst
	return f.cluster.Talk(ctx, f.bearer.Address, first, failoverBurst, failoverGap)
}

// talkDuring sends voice from before a fault until the fault is over.
func (f *failover) talkDuring(ctx context.Context, fault step) error {
	if err := f.sendBurst(ctx); err != nil {
		return err
	}
	faultResult := make(chan error, 1)
	go func() { faultResult <- fault(ctx) }()

	var talkErr error
	for talkErr == nil && f.sent < maxFailoverPackets {
		select {
		case err := <-faultResult:
			return err
		default:
			talkErr = f.sendBurst(ctx)
		}
	}
	return errors.Join(talkErr, <-faultResult)
}

// refresh has whoever leads extend the TMGI, and returns the Restart-Counter.
func (f *failover) refresh(ctx context.Context) (uint32, error) {
	allocation := &mb2.Allocation{Refresh: []tmgimap.TMGI{f.bearer.TMGI}}
	answer, err := f.as.Do(ctx, mb2.Request{Allocation: allocation})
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
	f.printf("kill", "%s is killed with SIGKILL", f.leader.Name)
	counter, err := f.refresh(ctx)
	f.outage = time.Since(killed)
	if err != nil {
		return err
	}
	if counter != f.restartCounter {
		return fmt.Errorf("the Restart-Counter has changed from %d to %d", f.restartCounter, counter)
	}
	f.leader = f.as.Leader()
	f.printf("take over", "%s is the new leader, and has refreshed the TMGI; the AS sees no restart", f.leader.Name)
	return nil
}

func (f *failover) restartUserPlane(ctx context.Context) error {
	const downtime = 500 * time.Millisecond
	user := f.cluster.Users[0]
	if err := user.Kill(); err != nil {
		return err
	}
	f.printf("kill", "%s is killed with SIGKILL, and stays dead for %s", user.Name, downtime)
	time.Sleep(downtime)
	if err := user.Start(ctx); err != nil {
		return err
	}
	// A new bearer is taken only once the old ones are restored.
	if _, err := f.as.Activate(ctx, 1); err != nil {
		return err
	}
	f.printf("restart", "%s runs again, and takes new bearers from the new leader", user.Name)
	var err error
	f.engine, err = user.Engine(ctx)
	return err
}
