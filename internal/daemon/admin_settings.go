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
	// minTokenLength makes a random token too long to guess.
	minTokenLength = 20
	maxTokenLength = 1024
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

// AdminSettings is the admin section of a configuration.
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
	// token is the digest of the user's token, or zero.
	token [sha256.Size]byte
	// certificate is a name that the user's certificate must have, in lower case, or empty.
	certificate string
}

// ReadAdmin reads the keys that every daemon has under admin.
func ReadAdmin(s *config.Section, defaultListen string) AdminSettings {
	settings := AdminSettings{
		Listen: config.Value(s.Get("listen"), config.ListenAddr, netip.MustParseAddrPort(defaultListen)),
		tls:    config.ReadTLS(s.Get("tls"), config.TLSServer).Current(),
	}
	if settings.tls != nil && len(settings.tls.Certificates) == 0 {
		s.Get("tls").Fail("needs a cert and its key")
	}
	settings.readUsers(s.Get("users"))

	var missingKeys []string
	if settings.tls == nil {
		missingKeys = append(missingKeys, "admin.tls")
	}
	if len(settings.users) == 0 {
		missingKeys = append(missingKeys, "admin.users")
	}
	if !settings.Listen.Addr().IsLoopback() && len(missingKeys) > 0 {
		text := fmt.Sprintf("%s is not a loopback address, and so needs TLS and a token or client certificate; "+
			"add %s, or listen on 127.0.0.1", settings.Listen.Addr(), strings.Join(missingKeys, " and "))
		s.Get("listen").Fail(text)
	}
	return settings
}

func (s *AdminSettings) readUsers(n config.Node) {
	items := n.NotBare().List(maxUsers)
	if n.IsSet() && len(items) == 0 {
		n.Fail("names nobody; add a user, or remove the key to let in everyone on this host")
	}
	reader := userReader{
		hasCA:        s.tls != nil && s.tls.RootCAs != nil,
		names:        config.Unique[string]{},
		certificates: config.Unique[string]{},
		tokenOwners:  map[[sha256.Size]byte]string{},
	}
	for _, item := range items {
		s.users = append(s.users, reader.read(item))
	}
}

// userReader reads the entries of admin.users, and reports what two of them have in common.
type userReader struct {
	hasCA        bool
	names        config.Unique[string]
	certificates config.Unique[string]
	tokenOwners  map[[sha256.Size]byte]string
}

func (r userReader) read(item config.Node) user {
	keys := item.Section()
	u := user{name: config.Value(keys.Need("name"), parseUserName, ""), role: Reader}
	if u.name != "" {
		r.names.Add(keys.Get("name"), u.name)
	}
	role := config.Value(keys.Need("role"), config.OneOf(Reader.String(), Administrator.String()), "")
	if role == Administrator.String() {
		u.role = Administrator
	}

	tokenFile := keys.Get("token_file")
	if token, ok := readToken(tokenFile); ok {
		u.token = sha256.Sum256([]byte(token))
		owner := r.tokenOwners[u.token]
		if owner != "" {
			tokenFile.Fail(fmt.Sprintf("holds the token of user %s; give each user their own", owner))
		}
		r.tokenOwners[u.token] = u.name
	}

	certificate := keys.Get("certificate")
	u.certificate = strings.ToLower(config.Value(certificate, config.Text, ""))
	if u.certificate != "" {
		r.certificates.Add(certificate, u.certificate)
		if !r.hasCA {
			certificate.Fail("needs admin.tls.ca, the authority that signs the users' certificates")
		}
	}

	if !tokenFile.IsSet() && !certificate.IsSet() {
		item.Fail("has no way to sign in; give token_file or certificate")
	}
	return u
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
	isForbidden := func(r rune) bool { return r <= ' ' || r > '~' }
	if len(token) < minTokenLength || len(token) > maxTokenLength || strings.ContainsFunc(token, isForbidden) {
		return "", fmt.Errorf("a token is one word of %d to %d ASCII characters; make one with: openssl rand -hex 32",
			minTokenLength, maxTokenLength)
	}
	return token, nil
}
