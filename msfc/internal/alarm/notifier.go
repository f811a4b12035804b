package alarm

import (
	"context"
	"sync"
	"time"
)

// flushTimeout is how long the receivers may take to get what waits for them when msfc stops.
const flushTimeout = 2 * time.Second

// NotifierOptions is what a [Notifier] needs for the life of the process.
type NotifierOptions struct {
	// Host is this msfc's name in each notification.
	Host string
	// Dir is where the notifier keeps its file.
	Dir string
	// Clustered means that another msfc may clear this one's alarms, but for the local ones.
	Clustered bool
}

// Notifier sends a manager's alarms to the receivers. Each has its own queue and goroutine, so one that is
// slow delays nothing else.
type Notifier struct {
	manager *Manager
	started time.Time
	webhook *outlet
	snmp    *outlet
	file    *stateFile
}

// NewNotifier subscribes to a manager, which must not run yet.
func NewNotifier(manager *Manager, options NotifierOptions, settings Settings) *Notifier {
	file := newStateFile(options, manager.log)
	n := &Notifier{
		manager: manager,
		started: time.Now(),
		webhook: newOutlet("webhook", options.Host, manager, file.changed.Notify),
		snmp:    newOutlet("snmp", options.Host, manager, file.changed.Notify),
		file:    file,
	}
	file.outlets = n.outlets()
	n.Reconfigure(settings)
	manager.subscribe(file.observe)
	return n
}

func (n *Notifier) outlets() []*outlet { return []*outlet{n.webhook, n.snmp} }

// Reconfigure changes the receivers. A new one is sent the alarms that stand.
func (n *Notifier) Reconfigure(settings Settings) {
	var webhook, snmp receiver
	if settings.webhook != nil {
		webhook = settings.webhook
	}
	if settings.snmp != nil {
		manager := *settings.snmp
		manager.started = n.started
		snmp = &manager
	}
	n.webhook.setReceiver(webhook)
	n.snmp.setReceiver(snmp)
	n.file.changed.Notify()
}

// Start takes over what the last process has left. It then runs the manager and the outlets, until ctx is
// done or stop is called. So the parts that shut down after ctx raise and clear nothing. stop returns once the
// receivers have what waited for them, or have had two seconds.
func (n *Notifier) Start(ctx context.Context) (stop func()) {
	n.manager.adoptOwn(n.file.restore())
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { n.run(ctx) })
	return func() {
		cancel()
		running.Wait()
	}
}

func (n *Notifier) run(ctx context.Context) {
	flushCtx, endFlush := context.WithCancel(context.WithoutCancel(ctx))
	defer endFlush()
	draining := make(chan struct{})
	var workers sync.WaitGroup
	workers.Go(func() { n.file.keepSaving(ctx) })
	for _, o := range n.outlets() {
		workers.Go(func() { o.run(flushCtx, draining) })
	}

	n.manager.Run(ctx)
	close(draining)
	timer := time.AfterFunc(flushTimeout, endFlush)
	defer timer.Stop()
	workers.Wait()
	n.file.saveOrWarn()
}
