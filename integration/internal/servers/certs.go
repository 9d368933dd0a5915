package servers

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// Authority is a certificate authority made for one test.
type Authority struct {
	CAFile string
	CADir  string // holds CAFile alone

	t    T
	root *KeyPair
}

// KeyPair is a certificate and its key. Only the owner can read KeyFile.
type KeyPair struct {
	CertFile, KeyFile string

	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// NewAuthority makes a self-signed authority.
func NewAuthority(t T) *Authority {
	t.Helper()
	a := &Authority{t: t, CADir: TempDir(t)}
	a.root = a.sign(nil, &x509.Certificate{
		Subject:  pkix.Name{CommonName: "pfcfs test authority"},
		NotAfter: time.Now().Add(24 * time.Hour),
		IsCA:     true,
		KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	})
	a.CAFile = writeFile(t, filepath.Join(a.CADir, "ca.pem"), a.root.certPEM())
	return a
}

// Issue returns a certificate for 127.0.0.1 and localhost that suits a server
// or a client.
func (a *Authority) Issue() *KeyPair { return a.issue(time.Now().Add(24 * time.Hour)) }

// IssueExpired is Issue for a certificate that ran out an hour ago.
func (a *Authority) IssueExpired() *KeyPair { return a.issue(time.Now().Add(-time.Hour)) }

func (a *Authority) issue(notAfter time.Time) *KeyPair {
	return a.sign(a.root, &x509.Certificate{
		Subject:     pkix.Name{CommonName: "localhost"},
		NotAfter:    notAfter,
		DNSNames:    []string{"localhost"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	})
}

// Proxy returns the path of an RFC 3820 proxy: one file that holds a
// certificate signed by a user, its key, and the user's certificate.
func (a *Authority) Proxy() string {
	a.t.Helper()
	type policy struct{ Language asn1.ObjectIdentifier }
	inheritAll, err := asn1.Marshal(struct{ Policy policy }{policy{asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 21, 1}}})
	check(a.t, err)
	user := a.Issue()
	commonName := []pkix.AttributeTypeAndValue{{Type: asn1.ObjectIdentifier{2, 5, 4, 3}, Value: "12345"}}
	subject, err := asn1.Marshal(append(slices.Clone(user.cert.Subject.ToRDNSequence()), commonName))
	check(a.t, err)
	proxy := a.sign(user, &x509.Certificate{
		RawSubject:      subject,
		NotAfter:        time.Now().Add(time.Hour),
		KeyUsage:        x509.KeyUsageDigitalSignature,
		ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 14}, Critical: true, Value: inheritAll}},
	})
	key, err := os.ReadFile(proxy.KeyFile)
	check(a.t, err)
	return writeFile(a.t, proxy.KeyFile, proxy.certPEM()+string(key)+user.certPEM())
}

// sign makes a key and its certificate, self-signed if issuer is nil.
func (a *Authority) sign(issuer *KeyPair, template *x509.Certificate) *KeyPair {
	a.t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(a.t, err)
	template.NotBefore = time.Now().Add(-24 * time.Hour)
	template.BasicConstraintsValid = true
	if issuer == nil {
		issuer = &KeyPair{cert: template, key: key}
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, issuer.cert, key.Public(), issuer.key)
	check(a.t, err)
	cert, err := x509.ParseCertificate(certDER)
	check(a.t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(a.t, err)

	dir := TempDir(a.t)
	pair := &KeyPair{KeyFile: filepath.Join(dir, "key.pem"), cert: cert, key: key}
	pair.CertFile = writeFile(a.t, filepath.Join(dir, "cert.pem"), pair.certPEM())
	check(a.t, os.WriteFile(pair.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	return pair
}

func (p *KeyPair) certPEM() string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: p.cert.Raw}))
}
