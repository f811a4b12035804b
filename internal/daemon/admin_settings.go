package daemon

import (
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/msf-gateway/msf/internal/config"
)

const (
	maxUsers = 256
	// minToken is too long to be found by trying, if it is random.
	minToken = 20
	maxToken = 1024
)

// Role is what a user may do. Each includes those before it.
type Role int

// The roles.
const (
	// Anyone has shown no credentials.
	Anyone Role = iota
	Reader
	Administrator
)

func (r Role) String() string { return [...]string{"none", "read", "admin"}[r] }

// AdminSettings is the admin section of a configuration. docs/api.md lists its keys.
type AdminSettings struct {
	Listen netip.AddrPort
	// tls has the authorities of the users' certificates as RootCAs.
	tls   *tls.Config
	users []user
}

// String returns the address alone, so that no log can show a key.
func (s AdminSettings) String() string { return s.Listen.String() }

type user struct {
	name string
	role Role
	// token is the digest of one, or zero. certificate is a name in lower case, or empty.
	token       [sha256.Size]byte
	certificate string
}

// ReadAdmin reads the keys that every daemon has under admin. listen is the default address.
func ReadAdmin(s *config.Section, listen string) AdminSettings {
	a := AdminSettings{
		Listen: config.Value(s.Get("listen"), config.ListenAddr, netip.MustParseAddrPort(listen)),
		tls:    config.TLS(s.Get("tls"), false),
	}
	if a.tls != nil && len(a.tls.Certificates) == 0 {
		s.Get("tls").Fail("needs a cert and its key")
	}
	a.readUsers(s.Get("users"))
	var lacks []string
	if a.tls == nil {
		lacks = append(lacks, "admin.tls")
	}
	if len(a.users) == 0 {
		lacks = append(lacks, "admin.users")
	}
	if !a.Listen.Addr().IsLoopback() && len(lacks) > 0 {
		s.Get("listen").Fail(fmt.Sprintf("%s is not a loopback address, and so needs TLS and a token or client certificate; add %s, or listen on 127.0.0.1",
			a.Listen.Addr(), strings.Join(lacks, " and ")))
	}
	return a
}

func (s *AdminSettings) readUsers(n config.Node) {
	items := n.NotBare().List(maxUsers)
	if n.IsSet() && len(items) == 0 {
		n.Fail("names nobody; add a user, or remove the key to let in everyone on this host")
	}
	names := config.Unique[string]{}
	certificates := config.Unique[string]{}
	tokens := map[[sha256.Size]byte]string{}
	for _, item := range items {
		keys := item.Section()
		u := user{name: config.Value(keys.Need("name"), parseUserName, ""), role: Reader}
		if u.name != "" {
			names.Add(keys.Get("name"), u.name)
		}
		if config.Value(keys.Need("role"), config.OneOf(Reader.String(), Administrator.String()), "") == Administrator.String() {
			u.role = Administrator
		}
		file := keys.Get("token_file")
		certificate := keys.Get("certificate")
		if token, ok := readToken(file); ok {
			u.token = sha256.Sum256([]byte(token))
			if tokens[u.token] != "" {
				file.Fail(fmt.Sprintf("holds the token of user %s; give each user their own", tokens[u.token]))
			}
			tokens[u.token] = u.name
		}
		u.certificate = strings.ToLower(config.Value(certificate, config.Text, ""))
		if u.certificate != "" {
			certificates.Add(certificate, u.certificate)
			if s.tls == nil || s.tls.RootCAs == nil {
				certificate.Fail("needs admin.tls.ca, the authority that signs the users' certificates")
			}
		}
		if !file.IsSet() && !certificate.IsSet() {
			item.Fail("has no way to sign in; give token_file or certificate")
		}
		s.users = append(s.users, u)
	}
}

var userName = regexp.MustCompile(`^[\pL\pN][\pL\pN._@-]{0,63}$`)

func parseUserName(text string) (string, error) {
	if !userName.MatchString(text) {
		return "", errors.New("want 1 to 64 letters, digits and the signs . _ @ -")
	}
	return text, nil
}

// readToken returns the token in the file that a value names.
func readToken(n config.Node) (string, bool) {
	text, ok := n.Secret()
	if !ok {
		return "", false
	}
	token, err := ParseToken(string(text))
	if err != nil {
		n.Fail(err.Error())
	}
	return token, err == nil
}

// ParseToken returns a token without the space around it. Its error never quotes the text.
func ParseToken(text string) (string, error) {
	token := strings.TrimSpace(text)
	if len(token) < minToken || len(token) > maxToken || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", fmt.Errorf("a token is one word of %d to %d ASCII characters; make one with: openssl rand -hex 32", minToken, maxToken)
	}
	return token, nil
}
