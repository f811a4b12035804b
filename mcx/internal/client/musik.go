package client

import (
	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/mcx/mikey"
	"github.com/msf-gateway/msf/mcx/usage"
)

// musiks has the latest MuSiK downloads. A revocation is kept too, so that no earlier download can be replayed.
type musiks struct {
	byDefault mikey.Delivery
	// named has, for each group, the latest download that has named it.
	named map[*group]namedDownload
}

type namedDownload struct {
	mikey.Delivery
	explicit bool
}

// of returns the download that counts for a group (TS 24.379 14.3.4). An explicit one does so until a
// default one names the group or, if its key is revoked or has expired, until any default one follows it.
func (m musiks) of(g *group) mikey.Delivery {
	named := m.named[g]
	isSuperseded := !isUsable(named.Delivery) && m.byDefault.Sent.After(named.Sent)
	if named.explicit && !isSuperseded {
		return named.Delivery
	}
	return m.byDefault
}

func keyDownloads(content *body.Body) (downloads []*usage.KeyDownload) {
	for _, info := range content.Usage {
		if info.KeyDownload != nil {
			downloads = append(downloads, info.KeyDownload)
		}
	}
	return downloads
}

// groupsNamedBy leaves out the groups that are not ours.
func (c *Client) groupsNamedBy(download *usage.KeyDownload) (groups []*group) {
	named := map[string]bool{}
	for _, id := range download.Groups {
		named[uri.Key(id)] = true
	}
	for _, g := range c.groups {
		if named[uri.Key(g.ID)] {
			groups = append(groups, g)
		}
	}
	return groups
}

// isMuSiKReplay reports whether a download would undo a later one.
func (c *Client) isMuSiKReplay(download *usage.KeyDownload, d mikey.Delivery) bool {
	for _, g := range c.groupsNamedBy(download) {
		if isReplay(d, c.keys.musiks.named[g].Delivery) {
			return true
		}
	}
	return !download.Explicit && isReplay(d, c.keys.musiks.byDefault)
}

// storeMuSiK takes a download that has been checked. It keys, rekeys or unkeys groups.
func (c *Client) storeMuSiK(content *body.Body, d mikey.Delivery) {
	held := &c.keys.musiks
	if held.named == nil {
		held.named = map[*group]namedDownload{}
	}
	for _, download := range keyDownloads(content) {
		if !download.Explicit {
			held.byDefault = latest(d, held.byDefault)
		}
		for _, g := range c.groupsNamedBy(download) {
			held.named[g] = namedDownload{Delivery: latest(d, held.named[g].Delivery), explicit: download.Explicit}
		}
	}
}
