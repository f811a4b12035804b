package userplane

import (
	"sync"
	"time"

	"github.com/wmnsk/go-pfcp/message"

	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

// fakeFeed is what a [fakeNode] reports. Left alone, it says that all is well.
type fakeFeed struct {
	// ignores picks the requests that are lost. It may be nil.
	ignores func(*pfcp.Message) bool

	// findings go into the response to each establishment and modification, and final into that to a deletion.
	findings pfcp.Findings
	version  uint64
	final    pfcp.FinalCounts
	ingress  evidence.Finding
	// pages answer the next polls.
	pages    []pfcp.Page
	lastPoll pfcp.Poll
	lastPage pfcp.Page

	// An old node reports nothing but usage, and only when it is asked.
	isOld bool
	usage pfcp.Usage
}

func (f *fakeFeed) nodeState() pfcp.NodeState {
	return pfcp.NodeState{Ingress: f.ingress, Capacity: 100, PortsUsed: 7, Clock: time.Now().Add(time.Hour)}
}

func (n *fakeNode) answerQuery(m *pfcp.Message) *pfcp.Message {
	if m.AsksUsage() {
		return n.ReportUsage(m, 0, n.usage)
	}
	poll := check.Must(m.Poll())
	if poll != n.lastPoll {
		n.lastPoll = poll
		n.lastPage = n.nextPage()
	}
	return n.ReportPage(m, n.nodeState(), n.lastPage)
}

func (f *fakeFeed) nextPage() (page pfcp.Page) {
	if len(f.pages) > 0 {
		page = f.pages[0]
		f.pages = f.pages[1:]
	}
	page.Behind = len(f.pages) > 0
	page.More = page.Behind
	return page
}

func (f *fakeFeed) addReports(request, response *pfcp.Message) *pfcp.Message {
	if f.isOld {
		return response
	}
	switch request.Type {
	case message.MsgTypeAssociationSetupRequest:
		response.SetNodeState(f.nodeState())
	case message.MsgTypeSessionEstablishmentRequest, message.MsgTypeSessionModificationRequest:
		response.SetFindings(f.version, f.findings)
	case message.MsgTypeSessionDeletionRequest:
		response.SetFinalCounts(f.final)
	}
	return response
}

// deliver returns once the pool has taken some pages.
func (r *rig) deliver(n *fakeNode, b model.Bearer, pages ...pfcp.Page) {
	n.locked(func() { n.pages = pages })
	check.OK(r, r.RefreshEvidence(r.Context(), b))
}

// usageLog keeps the calls of [Options.OnUsage].
type usageLog struct {
	mu    sync.Mutex
	calls []model.Usage
}

func (r *rig) logUsage() *usageLog {
	log := &usageLog{}
	r.options.OnUsage = func(_ model.ID, usage model.Usage) {
		log.mu.Lock()
		defer log.mu.Unlock()
		log.calls = append(log.calls, usage)
	}
	return log
}

// take returns the calls since it was last called.
func (l *usageLog) take() []model.Usage {
	l.mu.Lock()
	defer l.mu.Unlock()
	calls := l.calls
	l.calls = nil
	return calls
}
