package main

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/files/textfile"
)

// FederationCommands are the commands for relying parties.
type FederationCommands struct {
	RelyingParty relyingPartyCmd `cmd:"" group:"Relying parties" help:"Import relying parties and set what they are told."`
	Client       clientCmd       `cmd:"" group:"Relying parties" help:"Register and manage OpenID Connect clients."`
	RADIUS       radiusCmd       `cmd:"" name:"radius" group:"Relying parties" help:"Register and manage RADIUS clients."`
	OIDC         oidcCmd         `cmd:"" name:"oidc" group:"Relying parties" help:"Print the OpenID provider's configuration and keys."`
	SAML         samlCmd         `cmd:"" group:"Relying parties" help:"Print the IdP's metadata, see its sources, and set up holder-of-key."`
}

type samlCmd struct {
	Metadata  samlMetadataCmd  `cmd:"" help:"Print the metadata to give to service providers."`
	Source    samlSourceCmd    `cmd:"" help:"List and remove the sources of metadata."`
	SetHolder samlSetHolderCmd `cmd:"" help:"Set the certificates that a subscriber's holder-of-key assertions name."`
}

type samlMetadataCmd struct {
	Remote `embed:""`
}

func (samlMetadataCmd) Help() string { return example("keyward saml metadata > idp.xml") }

func (c *samlMetadataCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	metadata, err := api.SAMLMetadata(ctx)
	if err != nil {
		return err
	}
	if c.JSON {
		return show(c.Output, map[string]string{"metadata": string(metadata)}, nil)
	}
	_, err = os.Stdout.Write(metadata)
	return err
}

type samlSetHolderCmd struct {
	OneSubscriber `embed:""`
	Certificate   []string `required:"" xor:"what" sep:"none" placeholder:"FILE" help:"A certificate of theirs, in PEM or DER. Repeat the flag for more."`
	None          bool     `required:"" xor:"what" help:"Remove their certificates."`
}

func (samlSetHolderCmd) Help() string {
	return example("keyward saml set-holder alice --certificate alice-piv.pem")
}

func (c *samlSetHolderCmd) Run(ctx context.Context) error {
	certificates, err := readCertificates(c.Certificate)
	if err != nil {
		return err
	}
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	return c.confirm(api.SetHolderCertificates(ctx, id, admin.HolderCertificates{Certificates: certificates}), "Changed.")
}

// readCertificates returns the DER form of every certificate in some files.
func readCertificates(paths []string) ([][]byte, error) {
	const limit = 1 << 20
	var all [][]byte
	for _, path := range paths {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		content, err := io.ReadAll(io.LimitReader(file, limit+1))
		if _ = file.Close(); err != nil {
			return nil, err
		}
		if len(content) > limit {
			return nil, fmt.Errorf("%s is too large: the limit is %d bytes", path, limit)
		}
		found := decodeCertificates(content)
		if len(found) == 0 {
			return nil, fmt.Errorf("%s holds no certificate in PEM, base64 or DER", path)
		}
		all = append(all, found...)
	}
	return all, nil
}

// decodeCertificates also takes the bare base64 that people copy out of metadata.
func decodeCertificates(content []byte) (found [][]byte) {
	isDER := func(b []byte) bool { return len(b) > 2 && b[0] == 0x30 && b[1] > 0x80 }
	if isDER(content) {
		return [][]byte{content}
	}
	text, err := textfile.ReadAll(bytes.NewReader(content), int64(len(content)), "")
	if err != nil {
		return nil
	}
	words := strings.Fields(string(text))
	if der, err := base64.StdEncoding.DecodeString(strings.Join(words, "")); err == nil && isDER(der) {
		return [][]byte{der}
	}
	var unindented []byte
	for line := range bytes.Lines(text) {
		unindented = append(append(unindented, bytes.TrimSpace(line)...), '\n')
	}
	for block, rest := pem.Decode(unindented); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			found = append(found, block.Bytes)
		}
	}
	return found
}
