package mikey

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"encoding/hex"
	"fmt"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/mcx/internal/sakke"
	"github.com/msf-gateway/msf/test/check"
)

func unhex(s string) []byte { return check.Must(hex.DecodeString(s)) }

func knownKey() *Key {
	return newKey(0x50000001, sakke.Secret(unhex("000102030405060708090a0b0c0d0e0f")),
		unhex("101112131415161718191a1b1c1d1e1f"), 7)
}

// The master key and salt were computed from RFC 3830 4.1.2 with Python's hmac. The
// rest follows RFC 3711 4.3 and RFC 7714 9 with the standard library.
func TestPacketFollowsTheRFCs(t *testing.T) {
	master := unhex("a775884cc58449b8fd0023792ce1ea99")
	salt := unhex("3ed019abacb7e184aa79297c")
	const keyLabel, saltLabel = 3, 5 // These are the labels of SRTCP in RFC 3711 4.3.2.
	derive := func(label byte) []byte {
		block := slices.Concat(salt, make([]byte, 4))
		block[7] ^= label
		check.Must(aes.NewCipher(master)).Encrypt(block, block)
		return block
	}

	header := []byte(unmap[:8])
	index := []byte{0x80, 0, 0, 1}
	iv := slices.Concat([]byte{0, 0}, header[4:], []byte{0, 0, 0, 0, 0, 1})
	subtle.XORBytes(iv, iv, derive(saltLabel))
	block := check.Must(aes.NewCipher(derive(keyLabel)))
	gcm := check.Must(cipher.NewGCM(block))
	sealed := gcm.Seal(nil, iv, []byte(unmap[8:]), slices.Concat(header, index))

	want := slices.Concat(header, sealed, index, unhex("50000001"))
	check.Equal(t, "SRTCP", check.Must(knownKey().Protect([]byte(unmap))), want)
}

func TestForgedAndReplayedPacketsAreRefused(t *testing.T) {
	sender := knownKey()
	receiver := knownKey()
	var packets [][]byte
	for range replayWindow + 1 {
		packets = append(packets, check.Must(sender.Protect([]byte(unmap))))
	}
	opens := func(packet []byte) bool {
		_, err := receiver.Open(packet)
		return err == nil
	}

	last := packets[replayWindow]
	for bit := range 8 * len(last) {
		changed := slices.Clone(last)
		changed[bit/8] ^= 1 << (bit % 8)
		check.Equal(t, fmt.Sprint("opened with a change of bit ", bit), opens(changed) || opens(last[:bit/8]), false)
	}
	check.Equal(t, "in clear", opens([]byte(unmap)), false)
	other := newKey(sender.id, sakke.Secret{}, sender.random, mcpttSession)
	check.Equal(t, "under another secret", opens(check.Must(other.Protect([]byte(unmap)))), false)

	check.Equal(t, "a new packet", opens(last), true)
	check.Equal(t, "the same again", opens(last), false)
	check.Equal(t, "a late packet", opens(packets[1]), true)
	check.Equal(t, "one from before the replay window", opens(packets[0]), false)
}

func FuzzOpen(f *testing.F) {
	f.Add(check.Must(knownKey().Protect([]byte(unmap))))
	f.Fuzz(func(t *testing.T, packet []byte) {
		plain, err := knownKey().Open(packet)
		if err == nil && string(plain) != unmap {
			t.Fatalf("opened to %x", plain)
		}
		_, _ = knownKey().readParameters(packet) // It must not panic.
	})
}
