package config_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/test/check"
)

// daemonSettings is a schema in which net.peers, and what is in net.tls, can change while it runs.
type daemonSettings struct {
	source *config.Source
	text   string
}

func (s *daemonSettings) read(top *config.Section) {
	textOf := func(n config.Node) string { return config.Value(n, config.Text, "-") }
	net := top.Get("net").Section()
	listen := textOf(net.Get("listen"))
	tls := net.Get("tls")
	key, _ := tls.Section().Get("key").Secret()
	if listen == "tls" && !tls.IsSet() {
		net.Get("listen").Fail("needs tls")
	}
	s.source = top.Source()
	s.text = fmt.Sprint(listen, " ", string(key))

	storeNode := top.Get("store")
	if storeNode.IsSet() {
		store := storeNode.Section()
		password, _ := store.Get("password").Secret()
		s.text += " " + textOf(store.Need("url")) + string(password)
	}

	for _, item := range net.Get("peers").List(9) {
		peer := item.Section()
		host := textOf(peer.Need("host"))
		from := config.Values(peer.Get("from"), 9, config.Text)
		s.text += " " + host + strings.Join(from, "")
		if peer.Get("odd").IsSet() {
			peer.Get("odd").Warn("is odd")
		}
	}
}

// reloadCase is a change of a file, and what a reload must make of it.
type reloadCase struct {
	name string
	// before and after are the two files. Unless it is empty, secret is the new content of the file k.
	before, after, secret string
	// changes is the live changes and the keys that need a restart. inForce is what the last walk read.
	changes, inForce string
}

func reloadCases() []reloadCase {
	const peers = "net: {listen: a, peers: [{host: p, from: [1]}, {host: q}]}"
	return []reloadCase{
		{
			name:    "only the layout",
			before:  peers,
			after:   "# x\nnet:\n  peers:\n  - host: q\n  - {from: ['1'], host: p}\n  listen: a",
			changes: "{[] []}",
			inForce: "a  q p1",
		},
		{
			name:    "entries",
			before:  peers,
			after:   "net: {listen: a, peers: [{host: p, from: [2]}, {host: R}]}",
			changes: "{[net.peers[p]: changed net.peers[q]: removed net.peers[r]: added] []}",
			inForce: "a  p2 R",
		},
		{
			name:    "live and fixed",
			before:  peers,
			after:   "net: {listen: b, peers: {host: q}}",
			changes: "{[net.peers[p]: removed] [net.listen]}",
			inForce: "a  q",
		},
		{
			name:    "a fixed section is added",
			before:  "net: {}",
			after:   "store: {url: u}",
			changes: "{[] [store.url]}",
			inForce: "- ",
		},
		{
			name:    "a fixed section is removed",
			before:  "store: {url: u}",
			after:   "net: {}",
			changes: "{[] [store.url]}",
			inForce: "-  u",
		},
		{
			name:    "a live file",
			before:  "net: {tls: {key: k}}",
			after:   "net: {tls: {key: k}}",
			secret:  "new",
			changes: "{[net.tls.key: changed] []}",
			inForce: "- new",
		},
		{
			name:    "its section is removed",
			before:  "net: {listen: tls, tls: {key: k}}",
			after:   "net: {listen: a}",
			changes: "{[] [net.listen net.tls.key]}",
			inForce: "tls old",
		},
		{
			name:    "a fixed file",
			before:  "store: {url: u, password: k}",
			after:   "store: {url: u, password: k}",
			secret:  "new",
			changes: "{[] [store.password]}",
			inForce: "-  unew",
		},
	}
}

func TestReload(t *testing.T) {
	for _, c := range reloadCases() {
		t.Run(c.name, func(t *testing.T) {
			dir := t.TempDir()
			s := &daemonSettings{}
			write := func(name, text string) {
				check.OK(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
			}
			write("k", "old")
			write("c", c.before)
			check.OK(t, config.Load(filepath.Join(dir, "c"), s.read))

			write("c", c.after)
			if c.secret != "" {
				write("k", c.secret)
			}
			live := []string{"net.peers", "net.tls.*"}
			changes := check.Must(s.source.Reload(live, s.read))

			check.Equal(t, "the changes", fmt.Sprint(changes), c.changes)
			check.Equal(t, "the values in force", s.text, c.inForce)

			second := check.Must(s.source.Reload(live, s.read))
			check.Equal(t, "a second reload", second, config.Changes{Restart: changes.Restart})
		})
	}
}

func TestReloadRefusesWhatOnlyARestartMakesRight(t *testing.T) {
	path := filepath.Join(t.TempDir(), "c")
	s := &daemonSettings{}
	check.OK(t, os.WriteFile(path, []byte("net: {listen: tls, tls: {}}"), 0o600))
	check.OK(t, config.Load(path, s.read))
	check.OK(t, os.WriteFile(path, []byte("net: {listen: a}"), 0o600))

	running := s.source
	_, err := running.Reload([]string{"net.tls"}, s.read)
	check.Contains(t, fmt.Sprint(err), "only a restart can change net.listen", "c:1: net.listen: needs tls")

	running.Path = os.DevNull
	_, err = running.Reload(nil, s.read)
	check.Contains(t, fmt.Sprint(err), "not a regular file")
}

func TestWarningsAreNoMistakes(t *testing.T) {
	s := &daemonSettings{}
	check.OK(t, config.Read("c", []byte("net:\n  peers:\n  - host: p\n    odd: 1"), s.read))
	check.Equal(t, "warnings", s.source.Warnings, []string{"c:4: net.peers[0].odd: is odd"})
}

func TestMisplacedKeysAreShownTheirPlace(t *testing.T) {
	cases := []struct{ text, want string }{
		{"listen: a", `c:1: unknown key "listen"; it belongs under net; check the indentation`},
		{"net: {store: 1}", `c:1: net: unknown key "store"; it belongs at the top level; check the indentation`},
		{
			"net: {from: 1, peers: [{host: p}]}",
			`c:1: net: unknown key "from"; it belongs in an entry of net.peers; check the indentation`,
		},
		{
			"net.listen: a",
			`c:1: unknown key "net.listen"; write "net:" on a line of its own, and indent the rest below it`,
		},
		{"store: {url:u}", `c:1: store: unknown key "url…"; put a space after the colon`},
	}

	for _, c := range cases {
		err := config.Read("c", []byte(c.text), new(daemonSettings).read)
		check.Equal(t, c.text, fmt.Sprint(err), c.want)
	}
}
