package config_test

import (
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/openssl"
)

// readTLS reads one tls section, of which cert is on line 2, key on line 3 and ca on line 4. The messages lack
// the name of the folder.
func readTLS(f *openssl.Folder, use config.TLSUse, cert, key, ca string) (_ *tls.Config, warnings, mistakes string) {
	var section *config.TLSSection
	var source *config.Source
	text := fmt.Sprintf("tls:\n  cert: %s\n  key: %s\n  ca: %s\n", cert, key, ca)
	err := config.Read(f.Path("f.yaml"), []byte(text), func(top *config.Section) {
		section = config.ReadTLS(top.Get("tls"), use)
		source = top.Source()
	})
	if err != nil {
		mistakes = strings.ReplaceAll(err.Error(), f.Dir+"/", "")
	}
	warnings = strings.ReplaceAll(strings.Join(source.Warnings, "\n"), f.Dir+"/", "")
	return section.Current(), warnings, mistakes
}

func TestAFileThatCannotBeUsedIsNamedWithItsCause(t *testing.T) {
	t.Parallel()
	f := openssl.NewFolder(t)
	f.Issue("a", "")
	f.Run("pkcs8 -topk8 -in a.key -passout pass:secret -out pkcs8.key")
	f.Run("pkcs8 -topk8 -in a.key -passout pass:secret -outform DER -out pkcs8.der")
	f.Run("ec -in a.key -aes256 -passout pass:secret -out ec.key")
	f.Run("genrsa -traditional -aes128 -passout pass:secret -out rsa.key 1024")
	f.Run("pkey -in a.key -outform DER -out key.der")
	f.Run("pkey -in a.key -pubout -out public.key")
	f.Run("ecparam -genkey -name brainpoolP256r1 -out brainpool.key")
	f.Run("x509 -in a.pem -outform DER -out cert.der")
	f.Run("x509 -in ca.pem -addtrust serverAuth -out trusted.pem")
	f.Run("pkcs12 -export -in a.pem -inkey a.key -passout pass:secret -out a.p12")
	f.Run("crl2pkcs7 -nocrl -certfile a.pem -out a.p7b")
	f.Run("crl2pkcs7 -nocrl -certfile a.pem -outform DER -out p7b.der")
	f.Run("req -new -key a.key -subj /CN=a -out a.csr")
	f.Issue("negative", "-set_serial -5")
	f.Write("last.pem", f.Read("ca.pem"), f.Read("a.pem"))
	f.Write("damaged.pem", strings.Replace(f.Read("a.pem"), "MII", "M!I", 1), f.Read("ca.pem"))
	f.Write("twice.pem", base64.StdEncoding.EncodeToString([]byte(f.Read("a.pem"))))
	f.Write("cut.key", f.Read("a.key")[:100])
	f.Write("ssh.key", strings.ReplaceAll(f.Read("a.key"), "PRIVATE", "OPENSSH PRIVATE"))
	f.Write("a.jks", "\xfe\xed\xfe\xed\x00\x00\x00\x02")
	f.Write("empty")

	cases := []struct{ key, file, cause, wayOut string }{
		{"key", "pkcs8.key", "is encrypted", "openssl pkey -in"},
		{"key", "ec.key", "is encrypted", "openssl pkey -in"},
		{"key", "rsa.key", "is encrypted", "openssl pkey -in"},
		{"key", "pkcs8.der", "is an encrypted key in DER", "openssl pkcs8 -inform DER"},
		{"key", "ssh.key", "is in OpenSSH's format", "ssh-keygen"},
		{"key", "key.der", "is a key in DER", "openssl pkey -inform DER"},
		{"key", "a.p12", "is PKCS#12", "openssl pkcs12"},
		{"key", "a.jks", "is a Java key store", "keytool"},
		{"key", "a.pem", "holds a certificate and no private key", "swapped"},
		{"key", "public.key", "holds a block with the label PUBLIC KEY", "no private key"},
		{"key", "brainpool.key", "holds a key that is damaged, or of a kind", "P-256"},
		{"key", "cut.key", "holds a damaged key", "END line is missing"},
		{"cert", "a.key", "holds a private key and no certificate", "swapped"},
		{"cert", "last.pem", "is in the wrong order: the key's certificate is number 2 of 2", "put it first"},
		{"cert", "ca.pem", "cannot be used with the key", `"CN=root"`},
		{"cert", "damaged.pem", "has a block that is left out: block 1 (line 1): its text", "copy it again"},
		{"cert", "cert.der", "is a certificate in DER", "openssl x509 -inform DER"},
		{"cert", "a.p12", "is PKCS#12", "openssl pkcs12"},
		{"cert", "p7b.der", "is PKCS#7 in DER", "openssl pkcs7 -inform DER"},
		{"cert", "a.p7b", "holds no PEM certificate", "openssl pkcs7 -print_certs"},
		{"cert", "a.csr", "holds no PEM certificate", "a request for a certificate"},
		{"cert", "negative.pem", "holds no PEM certificate", "negative serial number"},
		{"cert", "twice.pem", "is PEM that has been encoded once more", "base64 -d"},
		{"ca", "cert.der", "is a certificate in DER", "openssl x509 -inform DER"},
		{"ca", "trusted.pem", "holds no PEM certificate", "trust settings"},
		{"ca", "empty", "is empty", "is empty"},
	}
	for _, c := range cases {
		files := map[string]string{"cert": "a.pem", "key": "a.key", "ca": "ca.pem"}
		files[c.key] = c.file
		_, _, mistakes := readTLS(f, config.TLSMutual, files["cert"], files["key"], files["ca"])
		check.Contains(t, mistakes, fmt.Sprintf("tls.%s: %s %s", c.key, c.file, c.cause), c.wayOut)
		check.Equal(t, "further mistakes with "+c.file, strings.Count(mistakes, "\n"), 0)
	}
}

func TestPEMAsPeopleSaveItReadsLikeACleanFile(t *testing.T) {
	t.Parallel()
	f := openssl.NewFolder(t)
	f.Issue("a", "")
	f.NewCertificate("other", "-subj /CN=other")
	f.Write("chain.pem", f.Read("a.pem"), f.Read("ca.pem"))
	f.Write("bundle.pem", f.Read("other.pem"), f.Read("ca.pem"))
	want := check.Must(tls.LoadX509KeyPair(f.Path("chain.pem"), f.Path("a.key")))
	clean, _, _ := readTLS(f, config.TLSMutual, "chain.pem", "a.key", "bundle.pem")
	expectClean := func(how, cert, key, ca string) {
		got, warnings, mistakes := readTLS(f, config.TLSMutual, cert, key, ca)
		check.Equal(t, how+": messages", warnings+mistakes, "")
		check.Equal(t, how+": the chain", got.Certificates[0].Certificate, want.Certificate)
		check.Equal(t, how+": the same authorities", got.RootCAs.Equal(clean.RootCAs), true)
	}

	utf16 := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	ways := map[string]func(string) string{
		"CRLF":                  strings.NewReplacer("\n", "\r\n").Replace,
		"CR":                    strings.NewReplacer("\n", "\r").Replace,
		"a BOM on each part":    strings.NewReplacer("-----BEGIN", "\ufeff-----BEGIN").Replace,
		"indented":              strings.NewReplacer("\n", " \n\t ").Replace,
		"on one line":           strings.NewReplacer("\n", " ").Replace,
		"no line end between":   strings.NewReplacer("-----\n-----", "----------").Replace,
		"Latin-1 between parts": strings.NewReplacer("-----BEGIN", "M\xfcnchen\x00\x01\n-----BEGIN").Replace,
		"UTF-16, no-break space": func(text string) string {
			return check.Must(utf16.String(strings.ReplaceAll(text, "\n", "\u00a0\n")))
		},
		"UTF-16": func(text string) string { return check.Must(utf16.String(text)) },
	}
	for how, save := range ways {
		f.Write("cert", save(f.Read("chain.pem")))
		f.Write("key", save(f.Read("a.key")))
		f.Write("ca", save(f.Read("bundle.pem")))
		expectClean(how, "cert", "key", "ca")
	}

	f.Run("pkcs12 -export -in chain.pem -inkey a.key -name M\u00fcnchen -passout pass:secret -out a.p12")
	f.Run("pkcs12 -nodes -in a.p12 -passin pass:secret -out bag.pem")
	check.Contains(t, f.Read("bag.pem"), "Bag Attributes")
	expectClean("one file with bag attributes", "bag.pem", "bag.pem", "bundle.pem")

	f.Run("x509 -text -in a.pem -out text.pem")
	f.Run("ecparam -name prime256v1 -out parameters")
	f.Run("ec -in a.key -out sec1.key")
	f.Write("cert", f.Read("text.pem"), f.Read("ca.pem"))
	f.Write("key", f.Read("parameters"), f.Read("sec1.key"))
	expectClean("OpenSSL's text and parameters", "cert", "key", "bundle.pem")
}

func TestNoAuthorityIsLeftOutInSilence(t *testing.T) {
	t.Parallel()
	f := openssl.NewFolder(t)
	f.Issue("a", "")
	f.NewCertificate("negative", "-subj /CN=old -set_serial -5")
	good := f.Read("ca.pem")
	clean, _, _ := readTLS(f, config.TLSMutual, "a.pem", "a.key", "ca.pem")
	other := f.Read("a.pem")
	lines := strings.SplitAfter(other, "\n")

	causes := map[string]string{
		f.Read("negative.pem"):                               "it has a negative serial number",
		f.Read("a.key"):                                      "it is a private key",
		lines[0] + lines[1]:                                  "its END line is missing",
		strings.Replace(other, "MII", "M!I", 1):              "its text is not base64",
		strings.Replace(other, lines[2], "", 1):              "it cannot be read (x509: malformed certificate)",
		"  " + strings.Join(lines, "  ") + "\n":              "its BEGIN or END is indented",
		"# " + other:                                         "there is text before its BEGIN",
		strings.ReplaceAll(other, "CERTIFICATE", "X509 CRL"): "it is a revocation list",
	}
	for block, cause := range causes {
		f.Write("bundle.pem", "# Ours\n", block, good)
		got, warnings, mistakes := readTLS(f, config.TLSMutual, "a.pem", "a.key", "bundle.pem")
		check.Equal(t, "mistakes", mistakes, "")
		check.Contains(t, warnings,
			"f.yaml:4: tls.ca: bundle.pem has a block that is left out: block 1 (line 2): "+cause)
		check.Equal(t, "only the good authority is trusted", got.RootCAs.Equal(clean.RootCAs), true)
	}

	f.Write("bundle.pem", good, other[1:])
	_, warnings, _ := readTLS(f, config.TLSMutual, "a.pem", "a.key", "bundle.pem")
	check.Contains(t, warnings, "block 2", "its BEGIN line is missing")
}

func TestAnIndentedPairIsLeftOutBeforeOneThatIsNot(t *testing.T) {
	t.Parallel()
	f := openssl.NewFolder(t)
	f.Issue("old", "")
	f.Issue("a", "")
	indented := strings.ReplaceAll("\n"+f.Read("old.pem")+f.Read("old.key"), "\n", "\n  ")
	f.Write("both.pem", indented, "\n", f.Read("a.pem"), f.Read("a.key"))

	got, warnings, mistakes := readTLS(f, config.TLSClient, "both.pem", "both.pem", "ca.pem")
	check.Equal(t, "mistakes", mistakes, "")
	check.Equal(t, "the certificate", got.Certificates[0].Leaf.Subject.CommonName, "a")
	check.Contains(t, warnings, "block 1 (line 2): its BEGIN or END is indented")
}

func TestAnAuthorityThatOnlyOthersCanReadIsSentAlong(t *testing.T) {
	t.Parallel()
	f := openssl.NewFolder(t)
	f.Issue("a", "")
	f.NewCertificate("negative", "-subj /CN=old -set_serial -5")
	f.Write("chain.pem", f.Read("a.pem"), f.Read("negative.pem"))

	got, warnings, _ := readTLS(f, config.TLSClient, "chain.pem", "a.key", "ca.pem")
	check.Equal(t, "certificates", len(got.Certificates[0].Certificate), 2)
	check.Contains(t, warnings, "tls.cert: chain.pem has a block that is sent along unchecked: block 2")
	check.Equal(t, "further warnings", strings.Count(warnings, "\n"), 0)
}

func TestACertificateIsHeldToItsRoles(t *testing.T) {
	t.Parallel()
	f := openssl.NewFolder(t)
	const both = config.TLSClient | config.TLSServer
	cases := []struct {
		extension string
		use       config.TLSUse
		want      string
	}{
		{"extendedKeyUsage=serverAuth", config.TLSServer, ""},
		{"extendedKeyUsage=serverAuth", both, "the certificate cannot serve a client"},
		{"extendedKeyUsage=clientAuth", config.TLSClient, ""},
		{"extendedKeyUsage=clientAuth", both, "the certificate cannot serve a server"},
		{"extendedKeyUsage=1.3.6.1.5.5.7.3.20", config.TLSClient, "the certificate cannot serve a client"},
		{"extendedKeyUsage=serverAuth,clientAuth", both, ""},
		{"keyUsage=digitalSignature", both, ""},
		{"keyUsage=keyEncipherment", both, "the certificate's keyUsage lacks digitalSignature"},
	}
	for _, c := range cases {
		f.Issue("a", "-addext "+c.extension)
		_, warnings, mistakes := readTLS(f, c.use, "a.pem", "a.key", "ca.pem")
		check.Equal(t, "mistakes", mistakes, "")
		if c.want == "" {
			check.Equal(t, "warnings with "+c.extension, warnings, "")
		} else {
			check.Contains(t, warnings, "f.yaml:2: tls.cert: "+c.want)
		}
	}

	f.Issue("issuer", "-addext basicConstraints=CA:TRUE -addext extendedKeyUsage=serverAuth")
	f.NewCertificate("a", "-CA issuer.pem -CAkey issuer.key -subj /CN=a")
	f.Write("chain.pem", f.Read("a.pem"), f.Read("issuer.pem"))
	_, warnings, _ := readTLS(f, both, "chain.pem", "a.key", "ca.pem")
	check.Contains(t, warnings, `the chain's authority "CN=issuer" cannot serve a client`)

	f.Issue("a", "-sha1")
	_, warnings, _ = readTLS(f, both, "a.pem", "a.key", "ca.pem")
	check.Contains(t, warnings, "tls.cert: the certificate is signed with ECDSA-SHA1")

	f.Run("req -x509 -newkey rsa:1024 -nodes -keyout a.key -out a.pem -subj /CN=a")
	_, warnings, _ = readTLS(f, both, "a.pem", "a.key", "ca.pem")
	check.Contains(t, warnings, "tls.cert: the certificate's key is so short")
}
