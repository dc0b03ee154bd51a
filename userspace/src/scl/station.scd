<?xml version="1.0" encoding="UTF-8"?>
<SCL xmlns="http://www.iec.ch/61850/2003/SCL" version="2007" revision="B">
  <Header id="Poste de Sète"/>
  <Communication>
    <SubNetwork name="station">
      <ConnectedAP iedName="Feeder" apName="P1">
        <Address><P type="IP">198.18.0.11</P></Address>
        <GSE ldInst="Prot" cbName="Trip">
          <Address>
            <P type="MAC-Address">01-0C-CD-01-00-01</P>
            <P type="APPID">3001</P>
            <P type="VLAN-ID">010</P>
          </Address>
        </GSE>
      </ConnectedAP>
      <ConnectedAP iedName="Busbar" apName="P1">
        <Address><P type="IP">198.018.000.012</P></Address>
        <GSE ldInst="Prot" cbName="Block">
          <Address><P type="MAC-Address">01-0C-CD-01-00-02</P><P type="APPID">0002</P></Address>
        </GSE>
        <GSE ldInst="Prot" cbName="Reclose">
          <Address><P type="MAC-Address">01-0C-CD-01-00-03</P><P type="APPID">0003</P></Address>
        </GSE>
        <GSE ldInst="Prot" cbName="Alarms">
          <Address><P type="MAC-Address">01-0C-CD-01-00-04</P><P type="APPID">0004</P></Address>
        </GSE>
      </ConnectedAP>
      <ConnectedAP iedName="Départ" apName="P1">
        <SMV ldInst="MU" cbName="MSVCB01">
          <Address>
            <P type="MAC-Address">01-0C-CD-04-00-01</P>
            <P type="APPID">400A</P>
            <P type="VLAN-ID">3EF</P>
          </Address>
        </SMV>
      </ConnectedAP>
    </SubNetwork>
  </Communication>
  <IED name="Feeder">
    <AccessPoint name="P1"><Server><LDevice inst="Prot">
      <LN0 lnClass="LLN0" inst="">
        <DataSet name="Trips"><FCDA ldInst="Prot" lnClass="PTRC" lnInst="1" doName="Tr"/></DataSet>
        <GSEControl name="Trip" datSet="Trips" confRev="10001"/>
      </LN0>
      <LN lnClass="PTOC" inst="1">
        <Inputs>
          <ExtRef iedName="Busbar" serviceType="GOOSE" srcLDInst="Prot" srcCBName="Block"/>
          <ExtRef iedName="Départ" ldInst="MU" lnClass="TCTR" lnInst="1" doName="Amp" daName="q"/>
          <ExtRef iedName="Busbar" ldInst="Prot" lnClass="GGIO" lnInst="1" serviceType="Report"/>
        </Inputs>
      </LN>
    </LDevice></Server></AccessPoint>
  </IED>
  <IED name="Busbar">
    <AccessPoint name="P1"><Server><LDevice inst="Prot" ldName="BB1">
      <LN0 lnClass="LLN0" inst="">
        <DataSet name="Alarms"><FCDA ldInst="Prot" lnClass="GGIO" lnInst="1" doName="Alm"/></DataSet>
        <GSEControl name="Block" datSet="Blocks" confRev="2"/>
        <GSEControl name="Reclose" datSet="Orders" confRev="3"><IEDName>Feeder</IEDName></GSEControl>
        <GSEControl name="Alarms" datSet="Alarms" confRev="4"/>
      </LN0>
    </LDevice></Server></AccessPoint>
  </IED>
  <IED name="Départ">
    <AccessPoint name="P1"><Server><LDevice inst="MU">
      <LN0 lnClass="LLN0" inst="">
        <DataSet name="Phases"><FCDA ldInst="MU" lnClass="TCTR" lnInst="1" doName="Amp"/></DataSet>
        <SampledValueControl name="MSVCB01" datSet="Phases" smvID="MU01" confRev="1"
          smpRate="96000" smpMod="SmpPerSec" nofASDU="1"/>
      </LN0>
    </LDevice></Server></AccessPoint>
  </IED>
</SCL>
