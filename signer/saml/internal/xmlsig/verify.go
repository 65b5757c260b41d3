package xmlsig

import (
	"bytes"
	"crypto"
	"errors"
	"hash"
	"slices"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/keyward/keyward/signer/saml/internal/xmltree"
)

// NS is the namespace of XML signatures.
const NS xmltree.Namespace = dsig.Namespace

// Verify checks that signature, a child of el, covers all the rest of el and
// was made by one of the keys. It takes the signature out of el, so that what
// remains is exactly what was signed.
func Verify(el, signature *etree.Element, keys []crypto.PublicKey) error {
	check, err := Begin(el, signature, keys)
	if err != nil {
		return err
	}
	canonical, err := check.form.Bytes(el)
	if err != nil {
		return err
	}
	check.hash.Write(canonical)
	return check.Finish()
}

// A Check compares an element with the digest that a trusted key signed. For
// an element too large to hold, Open, Add and Close feed it in pieces.
type Check struct {
	// Signers are the positions of the keys under which the signature is good.
	Signers []int

	form Form
	hash hash.Hash
	want []byte
	open []tags
}

// tags holds the canonical start and end tags of all the open elements.
type tags struct{ start, end []byte }

// Begin checks who signed, and removes signature from its parent el.
func Begin(el, signature *etree.Element, keys []crypto.PublicKey) (*Check, error) {
	infos := NS.All(signature, "SignedInfo")
	if len(infos) != 1 {
		return nil, errors.New("the signature must have exactly one SignedInfo")
	}
	check, err := readReference(el, infos[0])
	if err != nil {
		return nil, err
	}
	form, err := formOf(NS.First(infos[0], "CanonicalizationMethod"))
	if err != nil {
		return nil, err
	}
	signed, err := form.Bytes(infos[0])
	if err != nil {
		return nil, err
	}
	value, err := xmltree.Base64(xmltree.Text(NS.First(signature, "SignatureValue")))
	if err != nil {
		return nil, errors.New("the signature's value is not base64")
	}
	method := Method(xmltree.Attr(NS.First(infos[0], "SignatureMethod"), "Algorithm"))
	if err := method.Verify(keys, signed, value); err != nil {
		return nil, err
	}
	for i := range keys {
		if len(keys) == 1 || method.Verify(keys[i:i+1], signed, value) == nil {
			check.Signers = append(check.Signers, i)
		}
	}
	el.RemoveChild(signature)
	return check, nil
}

func readReference(el, info *etree.Element) (*Check, error) {
	references := NS.All(info, "Reference")
	if len(references) != 1 {
		return nil, errors.New("the signature must have exactly one Reference")
	}
	reference := references[0]
	if uri := xmltree.Attr(reference, "URI"); uri != "" && uri != "#"+xmltree.Attr(el, "ID") {
		return nil, errors.New("the signature refers to another element than the one that holds it")
	}
	transforms := NS.All(NS.First(reference, "Transforms"), "Transform")
	if len(transforms) == 0 || len(transforms) > 2 ||
		xmltree.Attr(transforms[0], "Algorithm") != string(dsig.EnvelopedSignatureAltorithmId) {
		return nil, errors.New("the signature's transforms must be enveloped-signature, then a canonicalisation")
	}
	digest, err := digestHash(xmltree.Attr(NS.First(reference, "DigestMethod"), "Algorithm"))
	if err != nil {
		return nil, err
	}
	check := &Check{form: Form{inclusive: true}, hash: digest.New(), open: []tags{{}}}
	if len(transforms) == 2 {
		if check.form, err = formOf(transforms[1]); err != nil {
			return nil, err
		}
	}
	if check.want, err = xmltree.Base64(xmltree.Text(NS.First(reference, "DigestValue"))); err != nil {
		return nil, errors.New("the signature's digest is not base64")
	}
	return check, nil
}

// Add feeds the one piece that root now holds inside its open elements. How a
// piece is written depends only on its ancestors, so it is canonicalised within
// them and their tags are cut off again.
func (c *Check) Add(root *etree.Element) error {
	piece, err := c.piece(root)
	c.hash.Write(piece)
	return err
}

// Open feeds the start tag of el, which is empty and is the one piece in root,
// or root itself.
func (c *Check) Open(root, el *etree.Element) error {
	piece, err := c.piece(root)
	if err != nil {
		return err
	}
	outer, end := c.open[len(c.open)-1], []byte("</"+el.FullTag()+">")
	start := bytes.TrimSuffix(piece, end)
	c.hash.Write(start)
	c.open = append(c.open, tags{start: slices.Concat(outer.start, start), end: slices.Concat(end, outer.end)})
	return nil
}

// Close feeds the end tag of el.
func (c *Check) Close(el *etree.Element) {
	c.hash.Write([]byte("</" + el.FullTag() + ">"))
	c.open = c.open[:len(c.open)-1]
}

func (c *Check) piece(root *etree.Element) ([]byte, error) {
	canonical, err := c.form.Bytes(root)
	if err != nil {
		return nil, err
	}
	around := c.open[len(c.open)-1]
	return bytes.TrimSuffix(bytes.TrimPrefix(canonical, around.start), around.end), nil
}

// Finish reports whether what was fed is what was signed.
func (c *Check) Finish() error {
	if !bytes.Equal(c.hash.Sum(nil), c.want) {
		return errors.New("the content was changed after it was signed")
	}
	return nil
}
