package webauthn_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	crand "crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"
	_ "unsafe" // for go:linkname

	"github.com/go-webauthn/webauthn/protocol"

	"github.com/keyward/keyward/authenticators/webauthn"
	"github.com/keyward/keyward/internal/testkit/webauthntest"
)

// go-webauthn has no way to add a root for these two formats, and checks the
// chain first. Unless our maker is among its roots, its other checks never run.
var (
	//go:linkname appleRoots github.com/go-webauthn/webauthn/protocol.attAppleHardwareRootsCertPool
	appleRoots *x509.CertPool
	//go:linkname androidRoots github.com/go-webauthn/webauthn/protocol.attAndroidKeyHardwareRootsCertPool
	androidRoots *x509.CertPool
)

// A specimen is a registration, with all that is needed to verify it.
type specimen struct {
	site                webauthn.Site
	response, challenge []byte
	// root is the maker's, or else the top of the chain.
	root *x509.Certificate
}

type registration struct {
	ID       string
	Response struct{ ClientDataJSON, AttestationObject anyBase64 }
}

// anyBase64 is in either alphabet, as the captures are.
type anyBase64 []byte

func (b *anyBase64) UnmarshalText(text []byte) (err error) {
	*b, err = base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_", "=", "").Replace(string(text)))
	return err
}

func (s specimen) parse() (r registration) {
	if err := json.Unmarshal(s.response, &r); err != nil {
		panic(err)
	}
	return r
}

// A verdict is what both verifiers make of one attestation object.
type verdict struct {
	ours, theirs error
	credential   webauthn.Credential
	chain        webauthn.Chain
	// status is the credential's where the specimen's root is trusted. It is set only if the verifiers differ.
	status webauthn.Status
}

func (s specimen) verify(object []byte) verdict {
	r := s.parse()
	v := s.ours(r, object)
	v.theirs = theirs(r, object)
	return v
}

func (s specimen) ours(r registration, object []byte) (v verdict) {
	clientData, text := r.Response.ClientDataJSON, base64.RawURLEncoding.EncodeToString
	response := wireCredential{r.ID, "public-key", map[string]string{
		"clientDataJSON": text(clientData), "attestationObject": text(object),
	}}
	v.credential, v.chain, v.ours = s.site.Register(must(json.Marshal(response)), s.challenge, time.Now())
	return v
}

func theirs(r registration, object []byte) error {
	clientData := r.Response.ClientDataJSON
	library := protocol.AuthenticatorAttestationResponse{AttestationObject: object}
	library.ClientDataJSON = []byte(clientData)
	parsed, err := library.Parse()
	if err == nil {
		hash := sha256.Sum256(clientData)
		err = parsed.AttestationObject.VerifyAttestation(hash[:], nil, protocol.AttestationPolicy{}, protocol.SignaturePolicy{})
	}
	return err
}

// compare fails for each object that only we accept, unless the cause is listed.
func (s specimen) compare(t *testing.T, objects map[string][]byte) {
	t.Helper()
	tally, r := map[string]int{}, s.parse()
	for name, object := range objects {
		v := s.ours(r, object)
		if v.ours != nil { // Whatever the library says, we are not the laxer one.
			tally["we refuse"]++
			continue
		}
		outcome := "both accept"
		if v.theirs = theirs(r, object); v.theirs != nil {
			v.status = trusting(&webauthntest.Maker{Root: s.root}, 3).Judge(v.credential, v.chain).Status
			if outcome = s.cause(object, v); outcome == "" {
				t.Errorf("%s: we accept it as %s and %s, but go-webauthn says: %v", name, v.credential.Format, v.status, v.theirs)
			}
		}
		tally[outcome]++
	}
	t.Logf("%d statements: %v", len(objects), tally)
}

// at runs a test on a given day, since go-webauthn reads the clock itself. Keys
// and signatures are the same in every run, and so are the mutations.
func at(t *testing.T, name string, day time.Time, test func(*testing.T, *rand.Rand)) {
	t.Helper()
	t.Run(name, func(t *testing.T) {
		cryptotest.SetGlobalRandom(t, 1)
		synctest.Test(t, func(t *testing.T) {
			time.Sleep(time.Until(day))
			test(t, rand.New(rand.NewPCG(1, 2)))
		})
	})
}

func today() time.Time { return time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC) }

func trustInLibrary(t *testing.T, root *x509.Certificate) {
	t.Helper()
	apple, android, pool := appleRoots, androidRoots, x509.NewCertPool()
	pool.AddCert(root)
	appleRoots, androidRoots = pool, pool
	t.Cleanup(func() { appleRoots, androidRoots = apple, android })
}

func TestAgainstLibraryOnTestAuthenticators(t *testing.T) {
	for format, algorithms := range map[webauthntest.Format][]webauthntest.Algorithm{
		"none": {-7}, "self": {-7, -8, -257}, "packed": {-7, -8}, "fido-u2f": {-7},
		"tpm": {-7}, "apple": {-7, -8}, "android-key": {-7},
	} {
		for _, algorithm := range algorithms {
			at(t, fmt.Sprint(format, algorithm), today(), func(t *testing.T, random *rand.Rand) {
				m := webauthntest.NewMaker()
				trustInLibrary(t, m.Root)
				device := m.New(origin, format, algorithm)
				device.Attest = platformStatement(m, device)
				s := specimen{site(), create(device), challenge(), m.Root}
				original := s.parse().Response.AttestationObject
				if v := s.verify(original); v.ours != nil || v.theirs != nil {
					t.Fatalf("both must accept the original: %+v", v)
				}
				s.compare(t, inTransit(random, original))
				s.compare(t, misissued(random, m, original))
			})
		}
	}
}

func TestAgainstLibraryOnOddDevices(t *testing.T) {
	at(t, "signed", today(), func(t *testing.T, _ *rand.Rand) {
		m := webauthntest.NewMaker()
		trustInLibrary(t, m.Root)
		try := func(name string, device *webauthntest.Authenticator) {
			s := specimen{site(), create(device), challenge(), m.Root}
			s.compare(t, map[string][]byte{name: s.parse().Response.AttestationObject})
		}
		for _, p := range []platform{
			{otherKey: true}, {otherNonce: true}, {otherSigner: true}, {otherName: true}, {otherMagic: true},
			{otherVersion: true}, {unrestricted: true}, {duplicable: true}, {newMaker: true},
			{imported: true}, {decrypts: true}, {anyApplication: true}, {software: true}, {newRelease: true}, {implicit: true},
		} {
			for _, format := range []webauthntest.Format{"tpm", "apple", "android-key"} {
				p.maker, p.device = m, m.New(origin, format, webauthntest.ES256)
				p.device.Attest = p.attester()
				try(fmt.Sprintf("%s %+v", format, p), p.device)
			}
		}
		for _, curve := range []elliptic.Curve{elliptic.P224(), elliptic.P384()} {
			try("U2F on "+curve.Params().Name, u2fOn(m, curve))
		}
	})
}

// u2fOn returns a U2F key whose attestation key is on the given curve.
func u2fOn(m *webauthntest.Maker, curve elliptic.Curve) *webauthntest.Authenticator {
	device, key := m.New(origin, webauthntest.U2F, webauthntest.ES256), must(ecdsa.GenerateKey(curve, crand.Reader))
	device.Attest = func(data, clientHash []byte) webauthntest.Statement {
		digest := sha256.Sum256(slices.Concat([]byte{0}, data[:sha256.Size], clientHash, device.ID, device.U2FPublicKey()))
		return webauthntest.Statement{
			Signature: must(ecdsa.SignASN1(crand.Reader, key, digest[:])),
			Chain:     [][]byte{m.Certify(m.BatchTemplate(), key.Public()).Raw},
		}
	}
	return device
}

func TestAgainstLibraryOnRealDevices(t *testing.T) {
	for _, c := range captures(t) {
		at(t, c.Name, c.day(), func(t *testing.T, random *rand.Rand) {
			s := specimen{
				site:     webauthn.Site{ID: c.RPID, Origins: []string{c.Origin}},
				response: c.Credential, challenge: must(base64.RawURLEncoding.DecodeString(c.Challenge)),
			}
			original := s.parse().Response.AttestationObject
			chain := decode[[][]byte](decode[object](original).Statement["x5c"])
			s.root = must(x509.ParseCertificate(chain[len(chain)-1]))
			if v := s.verify(original); v.ours != nil || v.theirs != nil {
				t.Errorf("both must accept the original: %v, %v", v.ours, v.theirs)
			}
			s.compare(t, inTransit(random, original))
		})
	}
}
