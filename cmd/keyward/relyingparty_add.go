package main

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"html"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/rpc"
	"github.com/keyward/keyward/signer/saml"
)

type relyingPartyAddCmd struct {
	EntityID              string   `arg:"" help:"Its entity ID, which it may call its issuer or audience."`
	ACS                   []string `name:"acs" required:"" sep:"none" placeholder:"URL" help:"Where assertions are posted. Repeat the flag for more; the first is the default."`
	LogoutURL             string   `name:"logout-url" placeholder:"URL" help:"Its single logout service, for the Redirect binding."`
	SigningCertificate    []string `sep:"none" placeholder:"FILE" help:"A certificate whose key signs its messages. Repeat the flag for more."`
	EncryptionCertificate []string `sep:"none" placeholder:"FILE" help:"Encrypt assertions to this certificate's key."`
	Name                  string   `placeholder:"TEXT" help:"What people see when they log in."`
	PrivacyURL            string   `name:"privacy-url" placeholder:"URL" help:"Its privacy notice."`
	Replace               bool     `help:"Replace all of these if it is registered already. Its policy is kept."`
	PolicyFlags           `embed:""`
	Remote                `embed:""`
}

func (relyingPartyAddCmd) Help() string {
	return example("keyward relying-party add https://wiki.example.org --acs https://wiki.example.org/saml/acs --name Wiki --release mail")
}

// Run writes the metadata that the service did not, and imports it.
func (c *relyingPartyAddCmd) Run(ctx context.Context) error {
	if err := c.check(); err != nil {
		return err
	}
	metadata, err := c.metadata()
	if err != nil {
		return err
	}
	api, err := c.connect()
	if err != nil {
		return err
	}
	if _, err := api.RelyingParty(ctx, c.EntityID); err == nil && !c.Replace {
		return errors.New("it is registered already: change its policy with keyward relying-party set, or give --replace")
	} else if err != nil && rpc.Code(err) != federation.CodeNoSuchParty {
		return err
	}
	result, err := api.ImportSAML(ctx, strings.NewReader(metadata), c.change())
	if err != nil {
		return err
	}
	return reportImport(c.Output, result)
}

// check refuses what an import would only pass over, and what XML cannot carry.
func (c *relyingPartyAddCmd) check() error {
	if c.EntityID == "" || c.EntityID != strings.TrimSpace(c.EntityID) {
		return errors.New("the entity ID is empty, or has a space at one end")
	}
	addresses := slices.Concat(c.ACS, slices.DeleteFunc([]string{c.LogoutURL, c.PrivacyURL}, func(s string) bool { return s == "" }))
	for _, text := range append([]string{c.EntityID, c.Name}, addresses...) {
		if strings.ContainsFunc(text, func(r rune) bool { return r == unicode.ReplacementChar || unicode.IsControl(r) }) {
			return fmt.Errorf("%.100q is not one line of UTF-8 text", text)
		}
	}
	for _, address := range addresses {
		if u, err := url.Parse(address); err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Host == "" {
			return fmt.Errorf("%.100q is not an http or https URL", address)
		}
	}
	return nil
}

func (c *relyingPartyAddCmd) metadata() (string, error) {
	signing, err := keyDescriptors("signing", c.SigningCertificate)
	encryption, errEncryption := keyDescriptors("encryption", c.EncryptionCertificate)
	if err := cmp.Or(err, errEncryption); err != nil {
		return "", err
	}
	const bindings = "urn:oasis:names:tc:SAML:2.0:bindings:"
	var b strings.Builder
	write := func(format, text string) {
		if text != "" {
			fmt.Fprintf(&b, format, html.EscapeString(text))
		}
	}
	write(`<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" entityID="%s">`, c.EntityID)
	b.WriteString(`<SPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">`)
	b.WriteString(`<Extensions><UIInfo xmlns="urn:oasis:names:tc:SAML:metadata:ui">`)
	write(`<DisplayName xml:lang="en">%s</DisplayName>`, c.Name)
	write(`<PrivacyStatementURL xml:lang="en">%s</PrivacyStatementURL>`, c.PrivacyURL)
	b.WriteString(`</UIInfo></Extensions>` + signing + encryption)
	write(`<SingleLogoutService Binding="`+bindings+`HTTP-Redirect" Location="%s"/>`, c.LogoutURL)
	// Nobody knows which it will ask for.
	for _, format := range []saml.NameIDFormat{saml.Persistent, saml.Transient, saml.Email} {
		write(`<NameIDFormat>%s</NameIDFormat>`, string(format))
	}
	for i, address := range c.ACS {
		fmt.Fprintf(&b, `<AssertionConsumerService Binding="%sHTTP-POST" Location="%s" index="%d"/>`, bindings, html.EscapeString(address), i)
	}
	return b.String() + `</SPSSODescriptor></EntityDescriptor>`, nil
}

func keyDescriptors(use string, paths []string) (string, error) {
	var b strings.Builder
	for _, path := range paths {
		certificates, err := readCertificates([]string{path})
		if err != nil {
			return "", err
		}
		// The rest are its chain, whose keys must not speak for the service.
		fmt.Fprintf(&b, `<KeyDescriptor use="%s"><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><X509Data><X509Certificate>%s`+
			`</X509Certificate></X509Data></KeyInfo></KeyDescriptor>`, use, base64.StdEncoding.EncodeToString(certificates[0]))
	}
	return b.String(), nil
}
